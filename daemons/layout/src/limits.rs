//! The filesystem's limits. docs/semantics.md lists them with their errnos.

pub const NAME_BYTES: usize = 255;
pub const SYMLINK_BYTES: usize = 4095;
pub const LINKS: u32 = 65_000;
/// A data server holds a quarter of a file in one local file, and ext4 stops at 16 TiB.
pub const FILE_BYTES: u64 = 32 << 40;
pub const XATTR_VALUE_BYTES: usize = 64 << 10;
/// All of one inode's names and values. They live in its record.
pub const XATTR_TOTAL_BYTES: usize = 128 << 10;
/// All of one inode's names with their terminators: the most that `listxattr` can return.
pub const XATTR_LIST_BYTES: usize = 64 << 10;
pub const GROUPS: usize = 1024;
