//! Feature levels. A level is all that one release may send and store; see docs/upgrading.md.
//!
//! A server's directory and a backup each have, as their format version, the level that they may hold.

/// The level of the first release.
pub const FIRST: u32 = 1;
/// The newest that this program supports. A new cluster starts at it.
pub const NEWEST: u32 = 2;

/// Something that may be used only once the cluster has reached a level.
#[derive(Clone, Copy, Debug)]
pub struct Feature {
    /// It begins a sentence.
    pub name: &'static str,
    pub level: u32,
}

pub const COMPARING_REPLICAS: Feature = Feature { name: "comparing the metadata replicas", level: 2 };

impl Feature {
    /// Fails with the cause and the remedy if a cluster at this level lacks the feature.
    pub fn require(self, cluster_level: u32) -> Result<(), String> {
        let Self { name, level } = self;
        if cluster_level >= level {
            return Ok(());
        }
        Err(format!(
            "{name} needs feature level {level}, and the cluster is at {cluster_level}; run `cpfs upgrade finalize`"
        ))
    }
}
