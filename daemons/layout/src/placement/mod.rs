//! Which groups a file's copies go to, when it is made and when it is rebalanced.

mod balanced;
mod free_space;
mod patterns;
mod plan;
mod policy;
mod ranges;
mod replan;
mod site;
#[cfg(test)]
mod tests;

pub use self::balanced::Ballot;
pub use self::free_space::by_free_space;
pub use self::patterns::{BadPattern, DEFAULT_RSYNC_PATTERN, NO_PATTERN, Patterns};
pub use self::plan::{Draw, NoPlace, Rules};
pub(crate) use self::policy::text_of;
pub use self::policy::{BadPolicy, NDSG_XATTR, PLACEMENT_XATTR, Policy, RANGES_XATTR, group_count, is_name};
pub use self::ranges::{BadRanges, Ranges, Spread};
pub use self::replan::{Placed, Plan};
pub use self::site::{Health, Member, Site, footprint};
use crate::GroupId;

/// A file's copies. Each is a list of groups, in stripe order.
pub type Copies = Vec<Vec<GroupId>>;
