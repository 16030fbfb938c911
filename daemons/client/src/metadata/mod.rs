//! Requests to the metadata service, in order with the deferred changes.

mod ordering;
mod records;
mod requests;
pub mod space;

pub use self::ordering::{after_deferred, await_deferred};
pub use self::records::{refresh, refresh_partitions};
pub use self::requests::{RETRY_PAUSE, forget_attributes_in, mutate, request, request_with_retries};
