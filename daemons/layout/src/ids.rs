//! The numbers that name inodes, sessions, volumes, groups and servers.

use std::fmt;

/// An inode's number: a 12-bit bucket, an 8-bit shard and a 44-bit counter. It is never reused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeNumber(pub u64);

impl InodeNumber {
    pub const BUCKETS: u32 = 1 << 12;
    const COUNTER_BITS: u32 = 44;

    /// `None` once the shard's counter has run out. The bucket wraps.
    pub fn new(bucket: u32, shard: u8, counter: u64) -> Option<Self> {
        if counter >> Self::COUNTER_BITS != 0 {
            return None;
        }
        let prefix = u64::from(bucket % Self::BUCKETS) << 8 | u64::from(shard);
        Some(Self(prefix << Self::COUNTER_BITS | counter))
    }

    /// Reads a field in which 0 stands for no inode.
    pub fn nonzero(field: u64) -> Option<Self> {
        if field == 0 { None } else { Some(Self(field)) }
    }

    pub fn bucket(self) -> u32 {
        (self.0 >> (Self::COUNTER_BITS + 8)) as u32
    }

    /// A second name for a file's data, for a copy that shares a group with another while it moves.
    /// Only the bucket differs, so it is no other inode's number. Its own alternate is the first name.
    pub fn alternate(self) -> Self {
        Self(self.0 ^ 1 << 63)
    }

    /// The shard and the counter, which are unique by themselves. This is `st_ino`: it is exact in a double.
    pub fn short(self) -> u64 {
        self.0 & ((1 << (Self::COUNTER_BITS + 8)) - 1)
    }

    /// The number with the same shard and counter in another bucket.
    pub fn in_bucket(self, bucket: u32) -> Self {
        Self(u64::from(bucket % Self::BUCKETS) << (Self::COUNTER_BITS + 8) | self.short())
    }

    pub fn counter(self) -> u64 {
        self.0 & ((1 << Self::COUNTER_BITS) - 1)
    }

    pub fn shard(self) -> u8 {
        (self.0 >> Self::COUNTER_BITS) as u8
    }
}

impl fmt::Display for InodeNumber {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

impl fmt::Debug for InodeNumber {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// The number of a client's session with one shard. The shard never reuses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionNumber(pub u64);

impl SessionNumber {
    /// Reads a field in which 0 stands for no session.
    pub fn nonzero(field: u64) -> Option<Self> {
        if field == 0 { None } else { Some(Self(field)) }
    }
}

impl fmt::Display for SessionNumber {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A volume's number. Shard 0 gives it out, and never reuses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VolumeNumber(pub u64);

impl VolumeNumber {
    /// Reads a field in which 0 stands for no volume.
    pub fn nonzero(field: u64) -> Option<Self> {
        if field == 0 { None } else { Some(Self(field)) }
    }
}

impl fmt::Display for VolumeNumber {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The number of a group of data servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupId(pub u32);

impl fmt::Display for GroupId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A server's place in its group, counted from 0. [`crate::Code`] says which roles a group has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Role(u8);

impl Role {
    /// How many roles the widest code has.
    pub const MOST: usize = 15;

    /// The role of this number, if any code has one.
    pub fn of_any_code(index: u32) -> Option<Self> {
        if index < Self::MOST as u32 { Some(Self(index as u8)) } else { None }
    }

    /// The role at a position, counting round and round so many servers.
    pub(crate) fn wrapping(position: u64, servers: u64) -> Self {
        Self((position % servers) as u8)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl From<Role> for u32 {
    fn from(role: Role) -> Self {
        role.0.into()
    }
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bucket_is_the_first_three_hex_digits() {
        let inode = InodeNumber::new(0xabc, 0x12, 7).unwrap();
        assert_eq!(inode.to_string(), "abc1200000000007");
        assert_eq!((inode.bucket(), inode.shard()), (0xabc, 0x12));
        assert_eq!(inode.short(), 0x1200000000007);
        assert_eq!(InodeNumber(inode.short()).in_bucket(0xabc), inode);
    }

    #[test]
    fn the_counter_does_not_spill_into_the_shard() {
        assert!(InodeNumber::new(0, 0, (1 << 44) - 1).is_some());
        assert!(InodeNumber::new(0, 0, 1 << 44).is_none());
    }
}
