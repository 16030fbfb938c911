//! The one error type inside the client.
//!
//! A failure travels up with its cause. Nothing logs it on the way: [`Failure::report`] does, where it becomes
//! the bare errno that a caller gets.

use cpfs_layout::InodeNumber;
use cpfs_layout::stripe::UnknownLayout;
use cpfs_net::striping::DataError;
use cpfs_proto::{Refusal, Retry};
use rustix::io::Errno;

/// The result of anything inside the client that can fail a call.
pub type Fallible<T = ()> = Result<T, Failure>;

/// Why a call failed. Making one allocates nothing, unless a data server is the cause.
#[derive(Debug)]
pub struct Failure {
    errno: Errno,
    message: &'static str,
    cause: Option<Cause>,
}

/// What lay behind a failure, where the errno does not say.
#[derive(Debug)]
enum Cause {
    Retry(Retry),
    DataServer(Box<DataRefusal>),
    Layout,
}

/// A data server's refusal, and the file that it was about.
#[derive(Debug)]
struct DataRefusal {
    inode: InodeNumber,
    error: DataError,
}

impl Failure {
    pub const fn new(errno: Errno, message: &'static str) -> Self {
        Self { errno, message, cause: None }
    }

    /// A reply lacks the kind of answer that its request calls for.
    pub const fn wrong_answer() -> Self {
        Self::new(Errno::IO, "the metadata service gave the wrong kind of answer")
    }

    /// A buffered write has failed with this errno, and its cause was logged then.
    pub const fn of_earlier_write(errno: Errno) -> Self {
        Self::new(errno, "an earlier write to the file failed")
    }

    pub fn try_again(retry: Retry) -> Self {
        let cause = Some(Cause::Retry(retry));
        Self { errno: Errno::AGAIN, message: "the metadata service cannot do it yet", cause }
    }

    pub fn of_data_server(inode: InodeNumber, error: DataError) -> Self {
        let errno = if error.refusal == Refusal::NoSpace { Errno::NOSPC } else { Errno::IO };
        let cause = Some(Cause::DataServer(Box::new(DataRefusal { inode, error })));
        Self { errno, message: "a data server refused", cause }
    }

    /// The same cause, as another errno.
    pub fn shown_as(self, errno: Errno) -> Self {
        Self { errno, ..self }
    }

    pub fn errno(&self) -> Errno {
        self.errno
    }

    pub fn is(&self, errno: Errno) -> bool {
        self.errno == errno
    }

    /// What the metadata service meant, if it answered EAGAIN.
    pub fn retry(&self) -> Option<Retry> {
        match self.cause {
            Some(Cause::Retry(retry)) => Some(retry),
            _ => None,
        }
    }

    /// Whether the session had too many requests at once.
    pub fn is_overload(&self) -> bool {
        self.is(Errno::NOBUFS)
    }

    /// Whether the same request may succeed after a short pause.
    pub fn is_transient(&self) -> bool {
        self.retry().is_some() || self.is_overload()
    }

    /// Whether a call may send its mutation again after this. A successor must not take it for the call's outcome.
    pub fn may_be_resent(&self) -> bool {
        self.is_transient() || self.is(Errno::NOSPC) || self.is(Errno::DQUOT)
    }

    /// Logs the failure, since an errno cannot carry its cause. Only what an administrator must see is an error.
    pub fn report(self) -> Errno {
        let Self { errno, message, cause } = self;
        match cause {
            Some(Cause::DataServer(refusal)) if errno != Errno::NOSPC => {
                tracing::error!(inode = %refusal.inode, error = %refusal.error, "{message}");
            }
            Some(cause) => tracing::debug!(%errno, ?cause, "{message}"),
            None => tracing::debug!(%errno, "{message}"),
        }
        errno
    }
}

impl From<UnknownLayout> for Failure {
    fn from(_: UnknownLayout) -> Self {
        Self { errno: Errno::IO, message: "the file's layout is unknown", cause: Some(Cause::Layout) }
    }
}
