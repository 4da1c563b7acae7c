//! The kernel's interface for stopping system calls: see `seccomp_unotify(2)`.
//!
//! All the `unsafe` of interception is here. Neither the standard library nor rustix wraps the listener, and
//! libseccomp would have every adapter link to a C library.

#![expect(unsafe_code)]

use std::io;
use std::mem::offset_of;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use libc::{c_long, seccomp_data, seccomp_notif, seccomp_notif_resp, sock_filter, sock_fprog};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

use super::Answer;

/// `AUDIT_ARCH_X86_64` or `AUDIT_ARCH_AARCH64`. A 32-bit program numbers its calls otherwise, and is
/// let be.
const ARCH: u32 = if cfg!(target_arch = "x86_64") { 0xc000_003e } else { 0xc000_00b7 };
/// `SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP`: caller and handler take turns on one core.
const SYNC_WAKE_UP: libc::c_ulong = 1;

/// Where stopped calls arrive.
pub(super) struct Listener(OwnedFd);

impl Listener {
    /// From now on, stops the calls with these numbers, in this thread and in all that it starts.
    pub(super) fn install(numbers: &[c_long]) -> io::Result<Self> {
        let [on, unused]: [libc::c_ulong; 2] = [1, 0];
        // SAFETY: this request takes only numbers. It is what lets an ordinary user install a filter, and
        // if it fails then so does that.
        unsafe { libc::prctl(libc::PR_SET_NO_NEW_PRIVS, on, unused, unused, unused) };
        let mut filter = filter(numbers);
        let program = sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        // Without the second flag a signal would restart a call that the handler has already made.
        let flags =
            libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
        let operation = c_long::from(libc::SECCOMP_SET_MODE_FILTER);
        // SAFETY: the kernel only reads `program` and its `len` instructions, which outlive the call.
        let fd = unsafe { libc::syscall(libc::SYS_seccomp, operation, flags, &raw const program) };
        if fd < 0 {
            let error = io::Error::last_os_error();
            let why = format!("seccomp with a listener, of Linux 5.19 and later, fails: {error}");
            return Err(io::Error::new(error.kind(), why));
        }
        // SAFETY: the call returned a new descriptor, which nothing else owns.
        let listener = Self(unsafe { OwnedFd::from_raw_fd(fd as i32) });
        // SAFETY: this request takes a number, and touches no memory. Before Linux 6.6 it fails, which
        // costs only time.
        unsafe { libc::ioctl(fd as i32, libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS, SYNC_WAKE_UP) };
        Ok(listener)
    }

    /// Waits for a call. There is none once every process under the filter has gone.
    pub(super) fn next(&self) -> Option<seccomp_notif> {
        loop {
            let mut ready = [PollFd::new(&self.0, PollFlags::IN)];
            retry_on_intr(|| poll(&mut ready, None)).ok()?;
            if !ready[0].revents().contains(PollFlags::IN) {
                return None;
            }
            let data = seccomp_data { nr: 0, arch: 0, instruction_pointer: 0, args: [0; 6] };
            let mut call = seccomp_notif { id: 0, pid: 0, flags: 0, data };
            let (fd, request) = (self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV);
            // SAFETY: the request's number holds the size of `call`, and the kernel writes that much.
            // It fails if the caller has been killed or interrupted meanwhile.
            if unsafe { libc::ioctl(fd, request, &raw mut call) } == 0 {
                return Some(call);
            }
        }
    }

    /// Lets the caller go on, if it is still there.
    pub(super) fn answer(&self, id: u64, answer: Answer) {
        let (val, error, flags) = match answer {
            Answer::Proceed => (0, 0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32),
            Answer::Return(value) => (value as i64, 0, 0),
            Answer::Fail(errno) => (0, -errno.raw_os_error(), 0),
        };
        let response = seccomp_notif_resp { id, val, error, flags };
        let (fd, request) = (self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND);
        // SAFETY: the request's number holds the size of `response`, and the kernel only reads that.
        let send = || unsafe { libc::ioctl(fd, request, &raw const response) };
        while send() < 0 && io::Error::last_os_error().kind() == io::ErrorKind::Interrupted {}
    }
}

/// A program in classic BPF. It lets a private `mmap` through, since allocators make those under their
/// locks: the thread that starts the child would otherwise wait for a handler that waits for it.
fn filter(numbers: &[c_long]) -> Vec<sock_filter> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W};
    let op = |code: u32, k: u32, jt: usize, jf: usize| sock_filter {
        code: code as u16,
        jt: jt as u8,
        jf: jf as u8,
        k,
    };
    let load = |offset: usize| op(BPF_LD | BPF_W | BPF_ABS, offset as u32, 0, 0);
    let (count, stops_mmap) = (numbers.len(), numbers.contains(&libc::SYS_mmap));
    let mut filter = vec![
        load(offset_of!(seccomp_data, arch)),
        op(BPF_JMP | BPF_JEQ, ARCH, 0, count + 4),
        load(offset_of!(seccomp_data, nr)),
        op(BPF_JMP | BPF_JEQ, libc::SYS_mmap as u32, 0, 2),
        load(offset_of!(seccomp_data, args) + 3 * size_of::<u64>()),
        op(BPF_JMP | BPF_JSET, libc::MAP_SHARED as u32, count + usize::from(stops_mmap), count),
    ];
    let stop = |(index, &number)| op(BPF_JMP | BPF_JEQ, number as u32, count - index, 0);
    filter.extend(numbers.iter().enumerate().map(stop));
    let ends = [libc::SECCOMP_RET_ALLOW, libc::SECCOMP_RET_USER_NOTIF];
    filter.extend(ends.map(|action| op(BPF_RET, action, 0, 0)));
    filter
}
