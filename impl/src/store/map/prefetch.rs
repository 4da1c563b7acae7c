//! Asks for memory before it is needed.
//!
//! A large map is bound by the latency of memory, and not by its bandwidth. Asking for several lines at
//! once, and going on meanwhile, doubles the speed of scans and of adding keys.

const CACHE_LINE: usize = 64;

/// Starts to load the cache lines of `items`, and does not wait for them.
#[inline]
pub(super) fn prefetch<T>(items: &[T]) {
    let start = items.as_ptr().cast::<u8>();
    let skew = start.addr() % CACHE_LINE;
    for offset in (0..skew + size_of_val(items)).step_by(CACHE_LINE) {
        prefetch_line(start.wrapping_sub(skew).wrapping_add(offset));
    }
}

/// Likewise for the line of one address, which need not be valid.
#[inline]
#[cfg_attr(target_arch = "x86_64", expect(unsafe_code))]
pub(super) fn prefetch_line(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it is a hint that reads nothing, and every x86-64 processor has the instruction.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_address.cast());
    }
}
