//! A client's connection, which gives up on a client that has stopped reading.

use std::{
    io::{self, ErrorKind, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::TcpStream,
    time::{Instant, Interval, interval},
};

pub(super) struct Socket {
    stream: TcpStream,
    patience: Duration,
    stall: Option<Stall>,
}

/// A write that is waiting for the client.
struct Stall {
    since: Instant,
    retries: Interval,
}

impl Socket {
    pub(super) fn new(stream: TcpStream, patience: Duration) -> Self {
        let _ = stream.set_nodelay(true);
        Self { stream, patience, stall: None }
    }

    pub(super) async fn close(mut self) -> io::Result<()> {
        if self.stall.is_some() {
            // A reset also frees what the kernel holds of the reply.
            return self.stream.set_zero_linger();
        }
        // Closing with input unread resets the connection. A client that is still sending a body
        // which we have refused would then see a broken pipe, and not the reason.
        self.stream.shutdown().await?;
        tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await.map(drop)
    }

    /// The kernel calls a socket writable only once much of its buffer is free, which takes a slow
    /// reader longer than our patience. Trying anyway tells that reader from one that has stopped.
    fn poll_stalled(&mut self, cx: &mut Context<'_>, data: &[IoSlice]) -> Poll<io::Result<usize>> {
        let period = (self.patience / 32).max(Duration::from_millis(1));
        let start = || Stall { since: Instant::now(), retries: interval(period) };
        let stall = self.stall.get_or_insert_with(start);
        loop {
            ready!(stall.retries.poll_tick(cx));
            match rustix::io::writev(&self.stream, data).map_err(io::Error::from) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                written => return Poll::Ready(written),
            }
            if stall.since.elapsed() >= self.patience {
                return Poll::Ready(Err(ErrorKind::TimedOut.into()));
            }
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = match Pin::new(&mut self.stream).poll_write_vectored(cx, data) {
            Poll::Ready(written) => written?,
            Poll::Pending => ready!(self.poll_stalled(cx, data))?,
        };
        self.stall = None;
        Poll::Ready(Ok(written))
    }

    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    /// Otherwise hyper would copy each reply into a buffer of its own, which nobody counts.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
