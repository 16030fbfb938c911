//! Has glibc reuse the buffers of file data. By default it soon gives them back to the kernel, and
//! faulting them in again costs a tenth of the sequential write rate.

#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
pub fn keep_buffers() {
    const POOLED_BUFFER_BYTES: i32 = 4 << 20;
    const KEPT_BYTES: i32 = 32 << 20;

    // SAFETY: these take no pointers, and no other thread has been started.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, POOLED_BUFFER_BYTES);
        libc::mallopt(libc::M_TRIM_THRESHOLD, KEPT_BYTES);
    }
}

#[cfg(not(target_env = "gnu"))]
pub fn keep_buffers() {}
