//! Released names of public items, which stay valid. Each is re-exported by the module that it was released
//! in.

use crate::code::Code;
use crate::ids::{InodeNumber, Role};
pub use crate::limits::PREALLOCATED_INODES as SPARE_FILES;
pub use crate::parity::xor_into;
pub use crate::placement::Candidates as Ballot;
use crate::placement::{Candidates, Copies};
use crate::stripe::Rotation;

// These three constants and the next two blocks are of the default code.
pub const DATA_SEGMENTS: u64 = 4;
pub const PARITY_SEGMENTS: u64 = 1;
pub const STRIPE_BYTES: u64 = Code::DEFAULT.stripe_bytes();

impl Role {
    #[doc(hidden)]
    pub const COUNT: usize = 5;

    #[doc(hidden)]
    pub fn new(index: u32) -> Option<Self> {
        Code::DEFAULT.role(index)
    }

    #[doc(hidden)]
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        Code::DEFAULT.roles()
    }
}

impl Rotation {
    #[doc(hidden)]
    pub fn of(inode: InodeNumber) -> Self {
        Self::new(Code::DEFAULT, inode)
    }

    #[doc(hidden)]
    pub fn parity_role(self, band: u64) -> Role {
        self.parity(band / crate::bands::STRIPE_BANDS).0
    }
}

/// What a copy of so many bytes adds to the use of groups with the default code.
pub fn footprint(bytes: u64) -> u64 {
    crate::placement::footprint_under(Code::DEFAULT, bytes)
}

impl Candidates {
    #[doc(hidden)]
    pub fn cast(&self, inode: InodeNumber) -> Copies {
        self.choose(inode)
    }
}
