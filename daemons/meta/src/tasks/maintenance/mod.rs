//! The long tasks that walk every file: scrub, fsck, and accepting a loss. Shard 0 directs each, and
//! every shard does its own share. A *finding* is one problem that a task reports, with the inode that has it.
//!
//! | File | Holds |
//! |---|---|
//! | `scrub.rs`, `schedule.rs` | Verifying checksums and parity, when asked and on a schedule |
//! | `fsck.rs` | The stages of fsck |
//! | `namespace.rs`, `cross_shard.rs` | Its checks of the namespace, within a shard and between shards |
//! | `data_check.rs`, `holdings.rs` | Its check of the files against the data servers |
//! | `loss.rs` | Accepting a loss |
//! | `reports.rs`, `paths.rs` | Reporting progress and findings, and giving each finding its path |
//! | `files.rs` | What those share |

mod cross_shard;
mod data_check;
mod files;
mod fsck;
mod holdings;
mod loss;
mod namespace;
mod paths;
mod reports;
mod schedule;
mod scrub;
mod small_files;

pub use self::data_check::check_data;
pub use self::fsck::{check, check_namespace};
pub use self::loss::{accept_loss, poison_here};
pub use self::paths::send_names;
pub use self::reports::{Reporter, start};
pub use self::schedule::scrub_on_schedule;
pub use self::scrub::{scrub, scrub_here};
