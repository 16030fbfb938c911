//! The extended attributes that steer placement.

use std::fmt;

use crate::limits;
use crate::xattr::text_of;

pub const NDSG_XATTR: &[u8] = b"user.CPFS.ndsg";
pub const PLACEMENT_XATTR: &[u8] = b"user.CPFS.placement";
/// A directory's hand-set ranges. Unlike the other two, it is not inherited.
pub const RANGES_XATTR: &[u8] = b"user.CPFS.ranges";

/// The way that a directory's files are placed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// One copy, on groups that are drawn at random by their free space.
    #[default]
    FreeSpace,
    /// One copy, on the groups that the directory's ranges give the file's name.
    Hash,
    /// So many copies in each of these pools.
    Balanced(Vec<(String, usize)>),
}

/// Why a value of `PLACEMENT_XATTR` is refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPolicy {
    #[error("write `free-space`, `hash`, or `balanced=POOL[:N][,POOL[:N]...]`")]
    Unknown,
    #[error("{0:?} is not a pool's name")]
    Pool(String),
    #[error("it names pool {0} twice")]
    Repeated(String),
    #[error("each pool must have at least 1 copy, and a file at most {}", limits::COPIES)]
    Copies,
    #[error("the volume has not been given pool {0}")]
    Foreign(String),
}

/// How many groups a directory's `user.CPFS.ndsg` asks for: 1 if it is unset or unreadable.
pub fn group_count(xattr: Option<&[u8]>) -> usize {
    text_of(xattr.unwrap_or_default()).parse().unwrap_or(1).max(1)
}

/// Whether this can be the name of a pool or a volume.
pub fn is_name(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.len() <= 253
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

impl Policy {
    /// Reads a value of `PLACEMENT_XATTR`. `allowed` are the volume's pools, or none if it may use any.
    pub fn parse(value: &[u8], allowed: &[String]) -> Result<Self, BadPolicy> {
        let list = match text_of(value) {
            "free-space" => return Ok(Self::FreeSpace),
            "hash" => return Ok(Self::Hash),
            other => other.strip_prefix("balanced=").ok_or(BadPolicy::Unknown)?,
        };
        let mut pools = Vec::<(String, usize)>::new();
        let mut copies_left = limits::COPIES;
        for item in list.split(',') {
            let (pool, copies) = item.split_once(':').unwrap_or((item, "1"));
            let pool = pool.to_owned();
            if !is_name(&pool) {
                return Err(BadPolicy::Pool(pool));
            } else if pools.iter().any(|(other, _)| *other == pool) {
                return Err(BadPolicy::Repeated(pool));
            } else if !allowed.is_empty() && !allowed.contains(&pool) {
                return Err(BadPolicy::Foreign(pool));
            }
            let copies = copies
                .parse()
                .ok()
                .filter(|count| (1..=copies_left).contains(count))
                .ok_or(BadPolicy::Copies)?;
            copies_left -= copies;
            pools.push((pool, copies));
        }
        Ok(Self::Balanced(pools))
    }

    pub fn copies(&self) -> usize {
        match self {
            Self::Balanced(pools) => pools.iter().map(|(_, copies)| copies).sum(),
            _ => 1,
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FreeSpace => formatter.write_str("free-space"),
            Self::Hash => formatter.write_str("hash"),
            Self::Balanced(pools) => {
                let items: Vec<_> = pools.iter().map(|(pool, copies)| format!("{pool}:{copies}")).collect();
                write!(formatter, "balanced={}", items.join(","))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unreadable_count_means_one() {
        for value in [&b""[..], b"0", b"-2", b"many", b"\xff", b"1.5"] {
            assert_eq!(group_count(Some(value)), 1);
        }
        assert_eq!(group_count(None), 1);
        assert_eq!(group_count(Some(b" 3\n\0")), 3);
    }

    #[test]
    fn a_policy_is_read_whole_or_refused_with_its_fault() {
        let read = |text: &str| Policy::parse(text.as_bytes(), &[]).map(|policy| policy.to_string());
        assert_eq!(read("hash\n").unwrap(), "hash");
        assert_eq!(read("balanced=east,west:2").unwrap(), "balanced=east:1,west:2");
        for text in ["", "Hash", "balanced", "hash=1"] {
            assert_eq!(read(text), Err(BadPolicy::Unknown), "{text}");
        }
        for text in ["balanced=a:0", "balanced=a:", "balanced=a:-1", "balanced=a:1:1", "balanced=a:9,b:8"] {
            assert_eq!(read(text), Err(BadPolicy::Copies), "{text}");
        }
        assert_eq!(read("balanced=a,"), Err(BadPolicy::Pool(String::new())));
        assert_eq!(read("balanced=a,a:2"), Err(BadPolicy::Repeated("a".into())));
        assert_eq!(Policy::parse(b"balanced=a,b", &["a".into()]), Err(BadPolicy::Foreign("b".into())));
    }
}
