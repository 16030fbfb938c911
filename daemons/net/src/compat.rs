//! Released paths of public items, which stay valid. New code imports each item from its own module.

pub use crate::admin::{Admin, AdminError};
pub use crate::pki as security;
pub use crate::runtime::{daemon, monitor, socket};
pub use crate::striping::{
    Answer, Answers, AwaitSpace, Call, DataError, DataLinks, files, fresh, patches, shares,
};
pub use crate::transport::{
    BadAddress, Caller, Connection, GRPC_MESSAGE_BYTES, Host, Listener, LocalHost, MetaEndpoints,
    TOO_MANY_CONNECTIONS, channel, frame, is_transient,
};

pub mod fetch {
    pub use crate::striping::fetch::{Source, fetch};
    pub use crate::striping::holes::{next_data, next_hole};
}
