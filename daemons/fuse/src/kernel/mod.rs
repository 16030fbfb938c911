//! The kernel's caches of names, attributes and pages, which the client has this module empty.

mod caches;
mod eviction_queues;
mod evictor;
mod own_mount;

pub use self::caches::KernelCaches;
