//! In a *handover* a mount passes from one client process to the next, its *successor*, through a state directory.
//!
//! The kernel ends a FUSE connection when its last descriptor closes, so other processes, the *keepers*, hold one.
//!
//! | File | Holds |
//! |---|---|
//! | `owner` | The process that has the mount, or had it last |
//! | `connection` | What was agreed with the kernel. It is there only once the mount is |
//! | `trail` | The handover log, which has what the client's successor must know |
//! | `*.sock` | A socket for each keeper, which gives the descriptor to whoever connects |

mod compat;
mod connection;
mod keeper;
mod process;
mod state_dir;

pub use self::connection::Connection;
pub use self::keeper::{Keeper, fetch};
pub use self::process::Process;
pub use self::state_dir::StateDir;
