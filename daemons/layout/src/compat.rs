//! Released names of public items, which stay valid. Each is re-exported by the module that it was released
//! in.

use crate::ids::InodeNumber;
pub use crate::limits::PREALLOCATED_INODES as SPARE_FILES;
pub use crate::parity::xor_into;
pub use crate::placement::Candidates as Ballot;
use crate::placement::{Candidates, Copies};

impl Candidates {
    #[doc(hidden)]
    pub fn cast(&self, inode: InodeNumber) -> Copies {
        self.choose(inode)
    }
}
