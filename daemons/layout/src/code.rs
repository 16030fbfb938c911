//! Erasure codes. A group with the code k+m has k + m servers, and can lose any m of them.

use std::fmt;
use std::str::FromStr;

use crate::ids::Role;
use crate::limits;

/// The size of one server's part of a stripe, under every code.
pub const SEGMENT_BYTES: u64 = 32 << 10;

/// How many data and parity segments each of a group's stripes has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Code {
    data: u8,
    parity: u8,
}

/// The error for a code that CPFS does not have.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not an erasure code; write K+M, with 1 to {data} data servers and 1 to {parity} parity servers, such as 4+2",
    data = Code::MOST_DATA,
    parity = Code::MOST_PARITY
)]
pub struct BadCode(String);

impl Code {
    /// The code of a group that names none, and the only one at feature level 1.
    pub const DEFAULT: Self = Self { data: 4, parity: 1 };
    pub const MOST_DATA: u32 = 12;
    /// With more, some losses could not be decoded: see `parity`.
    pub const MOST_PARITY: u32 = 3;

    pub fn new(data: u32, parity: u32) -> Result<Self, BadCode> {
        if !(1..=Self::MOST_DATA).contains(&data) || !(1..=Self::MOST_PARITY).contains(&parity) {
            return Err(BadCode(format!("{data}+{parity}")));
        }
        Ok(Self { data: data as u8, parity: parity as u8 })
    }

    /// Every code that there is.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        let with_parity = |parity| (1..=Self::MOST_DATA as u8).map(move |data| Self { data, parity });
        (1..=Self::MOST_PARITY as u8).flat_map(with_parity)
    }

    /// k, which is also the fewest servers that the group can work with.
    pub fn data(self) -> usize {
        self.data.into()
    }

    /// m, which is also how many servers the group can lose.
    pub fn parity(self) -> usize {
        self.parity.into()
    }

    pub fn servers(self) -> usize {
        self.data() + self.parity()
    }

    /// The file data in one stripe.
    pub const fn stripe_bytes(self) -> u64 {
        self.data as u64 * SEGMENT_BYTES
    }

    /// The length of the longest file.
    pub fn file_bytes(self) -> u64 {
        limits::FILE_BYTES.min(u64::from(self.data) * limits::OBJECT_BYTES)
    }

    /// The role of this number, if the group has one.
    pub fn role(self, index: u32) -> Option<Role> {
        Role::of_any_code(index).filter(|role| role.index() < self.servers())
    }

    pub fn roles(self) -> impl Iterator<Item = Role> + Clone {
        (0..self.servers() as u32).filter_map(Role::of_any_code)
    }
}

impl Default for Code {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl fmt::Display for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}+{}", self.data, self.parity)
    }
}

impl FromStr for Code {
    type Err = BadCode;

    fn from_str(text: &str) -> Result<Self, BadCode> {
        Self::all().find(|code| code.to_string() == text).ok_or_else(|| BadCode(text.to_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_is_read_whole_or_refused() {
        assert_eq!("12+3".parse(), Code::new(12, 3));
        assert_eq!(Code::all().count(), 36);
        assert_eq!(Code::all().map(Code::servers).max(), Some(Role::MOST));
        for text in ["", "4", "4+", "0+1", "4+0", "13+1", "4+4", "4++2", "4+2+1", "-1+2", "4 + 2", "260+1"] {
            let error = text.parse::<Code>().unwrap_err().to_string();
            assert!(error.starts_with(&format!("{text:?} is not an erasure code")), "{error}");
        }
        assert!(Code::new(260, 1).is_err());
    }
}
