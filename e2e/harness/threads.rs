//! Threads that differ from the rest of the test program, as another process would.

use std::{io, panic, thread};

/// Someone to act as. Only user 0 has any privilege.
#[derive(Clone, Copy, Debug)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    /// The supplementary groups.
    pub groups: &'static [u32],
}

impl User {
    /// A user whose only group has the same number.
    pub const fn new(id: u32) -> Self {
        Self { uid: id, gid: id, groups: &[] }
    }

    /// Does some work as this user.
    #[allow(unsafe_code)]
    pub fn act<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        in_new_thread(|| {
            // The C library's functions of these names would change every thread.
            // SAFETY: the only pointer is to as many groups as the call is told.
            unsafe {
                assert_success(libc::syscall(libc::SYS_setgroups, self.groups.len(), self.groups.as_ptr()));
                assert_success(libc::syscall(libc::SYS_setresgid, self.gid, self.gid, self.gid));
                assert_success(libc::syscall(libc::SYS_setresuid, self.uid, self.uid, self.uid));
            }
            work()
        })
    }
}

/// Does some work whose every `close` is its file's last. The work must use no file that is already open.
///
/// Otherwise a program that another test starts has a copy of each descriptor for a moment.
#[allow(unsafe_code)]
pub fn with_own_descriptors<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    in_new_thread(|| {
        // SAFETY: only this new thread loses its descriptors, and it uses none of them.
        assert_success(unsafe {
            libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE)
        });
        work()
    })
}

fn in_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|failure| panic::resume_unwind(failure))
}

#[track_caller]
fn assert_success(result: libc::c_long) {
    assert_eq!(result, 0, "{}", io::Error::last_os_error());
}
