//! Reading and writing file data, on the data servers. `parts::write_back` defines the terms.
//!
//! | File | Its step of a write |
//! |---|---|
//! | `write` | Gets the lease and the quota, and makes the bytes dirty |
//! | `submit` | Carries each write in flight to the data servers |
//! | `copies` | Does so for each copy of the file |
//! | `sync` | Makes fresh stripes durable |
//! | `durability` | Does what a close or an fsync needs, which may be only a redo record |
//! | `flush` | Returns the lease, which commits the file's size |

mod allocation;
mod copies;
mod durability;
mod fetch;
pub mod flush;
pub mod holes;
pub mod pages;
pub mod quota;
pub mod read;
mod submit;
mod sync;
pub mod write;
mod write_mutex;

pub use self::durability::{make_safe, sync_writes};
pub use self::fetch::current_view;
pub use self::write_mutex::WriteGuard;
