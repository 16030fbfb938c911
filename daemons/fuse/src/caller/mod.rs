//! What FUSE does not say of the thread that has made a call, read from /proc.
//!
//! A caller in a PID namespace that this process cannot see is *unseen*, and /proc has nothing of it.

mod credentials;
mod proc;
mod signals;
mod system_calls;

pub use self::credentials::Caller;
pub use self::signals::{is_killed, is_signalled};
pub use self::system_calls::SystemCall;

/// The thread number that the kernel gives every unseen caller.
pub const UNSEEN: u32 = 0;
