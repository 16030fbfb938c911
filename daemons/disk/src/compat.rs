//! Released names of items that have another name.

#[doc(hidden)]
pub use crate::identity::Slot as Seat;
