//! Reading the errno of a metadata server's reply.

use cpfs_proto::reply::Answer;
use cpfs_proto::request::Operation;
use cpfs_proto::{Reply, Retry};
use rustix::io::Errno;

use crate::failure::{Failure, Fallible};

/// The reply if it is a success, and otherwise what its errno means for this request.
pub fn outcome_of(operation: &Operation, reply: Reply) -> Fallible<Reply> {
    match reply.errno {
        0 => Ok(reply),
        errno if errno == Errno::AGAIN.raw_os_error() => Err(Failure::try_again(retry_of(operation, &reply))),
        errno @ 1..512 => Err(Failure::new(Errno::from_raw_os_error(errno), "the metadata service refused")),
        // The kernel rejects a reply with any other number, and rustix panics on one.
        _ => Err(Failure::new(Errno::IO, "the metadata service gave an errno that does not exist")),
    }
}

/// What EAGAIN means. A reply does not tell [`Retry::Overtaken`] from [`Retry::Busy`], and both call for a pause.
fn retry_of(operation: &Operation, reply: &Reply) -> Retry {
    match operation {
        _ if matches!(reply.answer, Some(Answer::Redirect(_))) => Retry::Misdirected,
        Operation::SetLock(_) => Retry::LockHeld,
        Operation::Reserve(_) => Retry::SpaceBeingFreed,
        _ => Retry::Busy,
    }
}
