//! A server's local files: their names, the ones that are open, and changing and syncing them.
//!
//! Any thread may use them. The thread that serves sockets asks only for what is [`Patience::Cached`].
//!
//! | File | Holds |
//! |---|---|
//! | `names` | What each file is called |
//! | `open` | [`LocalFiles`]: opening, reading and listing |
//! | `writer` | [`Writer`]: a series of changes, and the sync that makes them durable |

mod names;
mod open;
mod writer;

pub use names::{INDEX_COPIES, LocalFile, PACK_BLOCKS, in_packs};
pub use open::{LocalFiles, Patience, would_block};
pub use writer::Writer;
