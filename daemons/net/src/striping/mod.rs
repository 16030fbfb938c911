//! The client of the data servers, which mounts, metadata servers and data servers all use.
//!
//! - A *group* is k + m data servers, each known by its *role*.
//! - A group's *epoch* rises with each change of its roster. A request is served only at the epoch that it
//!   names.
//! - At most m servers of a group are *absent*. A stripe's *lead*, one of its parity servers, *stands in* for them.
//! - A *route* is one server's address, and a *link* is a connection to it.
//! - A *plan* gives the calls to make to a group, for whichever servers are absent.
//!
//! [`DataLinks`] makes the calls, and repeats them until they are answered. The public modules plan them:
//! [`fetch`] and [`holes`] read, [`fresh`], [`patches`] and [`redo`] write, and [`shares`] labels a copy.
//! [`files`] reads from an inode's record where its copies are.

mod calls;
pub mod fetch;
pub mod files;
pub mod fresh;
pub mod holes;
mod link;
mod links;
mod nearest;
pub mod patches;
pub mod redo;
mod routes;
pub mod shares;

pub use self::calls::{Answer, Answers, Call, DataError};
pub use self::links::{AwaitSpace, DataLinks};
