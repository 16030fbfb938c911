//! What the dispatcher needs in order to end a call, with a result or with an error.

use std::sync::Arc;

use cpfs_client::{Client, Errno};

use crate::terms::Numbering;

/// One of fuser's handles for replying to a call. Dropping it unused replies with an error.
pub trait Reply: Send + 'static {
    fn fail(self, errno: Errno);
}

macro_rules! replies {
    ($($reply:ident),*) => {$(
        impl Reply for fuser::$reply {
            fn fail(self, errno: Errno) {
                self.error(fuser::Errno::from_i32(errno.raw_os_error()));
            }
        }
    )*};
}

replies!(ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty, ReplyEntry);
replies!(ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr);

/// The result of a call that has succeeded. It is either sent or discarded, unless it does not fit.
pub trait Answer: Sized + Send + 'static {
    type Reply: Reply;

    fn send(self, reply: Self::Reply, numbering: Numbering);

    /// Whether the caller has offered enough room for it. If not, the caller gets ERANGE.
    fn fits(&self) -> bool {
        true
    }

    /// Gives back what the kernel would have been handed, had the caller not been killed.
    fn discard(self, _: Arc<Client>) -> impl Future<Output = ()> + Send {
        async {}
    }
}
