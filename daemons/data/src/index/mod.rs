//! The index: B-trees whose every page is checksummed by its parent, in two copies.
//!
//! A page that a durable checkpoint has is never written again. An update writes new pages up to a new *root*, and
//! the journal records that root with its checksum. So any page that is not exactly the one last written is noticed,
//! be it missing, cut, flipped or old, and is read from the other copy.
//!
//! Each entry has a *weight*, which counts the objects and blocks that it stands for. A parent has the total of each
//! child. A range of keys can thus be weighed, or removed, without reading the leaves inside it.
//!
//! | File | Holds |
//! |---|---|
//! | `node` | Keys, weights, entries and the format of a page |
//! | `pages` | Reading pages, and their cache |
//! | `tree` | Finding, scanning and weighing |
//! | `update` | Writing a changed tree |

mod node;
mod pages;
#[cfg(test)]
mod tests;
mod tree;
mod update;

pub use node::{Entry, Key, PAGE_BYTES, Weight, damaged};
pub use pages::{Pages, STAMP_PAGES};
pub use tree::Tree;
pub use update::{Edits, PageAllocator};
