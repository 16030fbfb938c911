//! Which groups a file's copies go to, when it is made and when it is rebalanced.
//!
//! - A *site* is the groups that a volume may use, and a *member* is one of them.
//! - A *pool* is a named set of groups. A group is *staying* unless it is retiring.
//! - A copy's *width* is the number of groups that it spans.
//! - A *draw* places a new file, and a *plan* says where an existing one should go.
//! - A name's *stem* is the part that `hash` placement goes by.

mod balanced;
mod codes;
mod free_space;
mod patterns;
mod plan;
mod policy;
mod ranges;
mod replan;
mod site;
#[cfg(test)]
mod tests;

pub use self::balanced::Candidates;
pub use self::codes::Codes;
pub use self::free_space::by_free_space;
pub use self::patterns::{BadPattern, DEFAULT_RSYNC_PATTERN, NO_PATTERN, Patterns};
pub use self::plan::{Draw, NoPlace, Rules};
pub use self::policy::{BadPolicy, NDSG_XATTR, PLACEMENT_XATTR, Policy, RANGES_XATTR, group_count, is_name};
pub use self::ranges::{BadRanges, Ranges, Spread};
pub use self::replan::{Placed, Plan};
pub use self::site::{Copies, Health, Member, Site, footprint_under};
#[doc(hidden)]
pub use crate::compat::{Ballot, footprint};
