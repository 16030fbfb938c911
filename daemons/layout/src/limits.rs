//! The filesystem's limits. docs/semantics.md lists them with their errnos.

#[doc(hidden)]
pub use crate::compat::SPARE_FILES;

pub const NAME_BYTES: usize = 255;
pub const SYMLINK_BYTES: usize = 4095;
pub const LINKS: u32 = 65_000;
/// The longest file under any code. [`crate::Code::file_bytes`] is less with fewer than four data servers.
pub const FILE_BYTES: u64 = 32 << 40;
/// The most that one data server holds of one file. Its bands are numbered in 31 bits, and ext4 stops at 16 TiB.
pub const OBJECT_BYTES: u64 = 8 << 40;
pub const XATTR_VALUE_BYTES: usize = 64 << 10;
/// All of one inode's names and values. They live in its record.
pub const XATTR_TOTAL_BYTES: usize = 128 << 10;
/// All of one inode's names with their terminators: the most that `listxattr` can return.
pub const XATTR_LIST_BYTES: usize = 64 << 10;
/// The copies of one file, in all pools together.
pub const COPIES: usize = 16;
pub const GROUPS: usize = 1024;
/// An inode number has eight bits for its shard.
pub const SHARDS: usize = 256;

// What clients may take of one server.
pub const VOLUME_CONNECTIONS: usize = 8192;
pub const CLIENT_CONNECTIONS: usize = 32_768;
/// The gRPC calls in progress on one connection. A session is one call.
pub const CONNECTION_CALLS: usize = 16;
pub const CLIENT_MESSAGE_BYTES: usize = 1 << 20;
pub const VOLUME_SESSIONS: usize = 8192;
pub const SESSION_REQUESTS: usize = 4096;
pub const SESSION_REQUEST_BYTES: usize = 16 << 20;
/// The inodes that one session holds: those that its kernel has cached, as well as those that are open.
pub const SESSION_INODES: usize = 8_000_000;
pub const SESSION_LOCKS: usize = 1 << 16;
pub const MOUNT_OPEN_FILES: usize = 1 << 20;
/// The creates or unlinks that a client has deferred, and so the most in one mutation.
pub const DEFERRED_CHANGES: usize = 256;
/// The inodes that are preallocated for a client along with one create.
pub const PREALLOCATED_INODES: u32 = 128;
/// The stripes of one group that one `MapStripes` request covers.
pub const STRIPES_PER_MAP: u64 = 1024;
/// The buckets that one `FindInode` request covers. Each costs a read of the store, while other requests
/// wait.
pub const BUCKETS_PER_SEARCH: u32 = 256;
