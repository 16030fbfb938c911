//! Feature levels. A level is all that one release may send and store; see docs/upgrading.md.
//!
//! A server's directory and a backup each have, as their format version, the level that they may hold.

/// The level of the first release.
pub const FIRST: u32 = 1;
/// The newest level that this program supports. A new cluster starts at it.
pub const NEWEST: u32 = 2;

/// Something that may be used only once the cluster has reached a level.
#[derive(Clone, Copy, Debug)]
pub struct Feature {
    /// The feature's name in a message, where it is the subject of a sentence.
    pub name: &'static str,
    pub level: u32,
}

pub const COMPARING_REPLICAS: Feature = Feature { name: "comparing the metadata replicas", level: 2 };
pub const BIRTH_TIMES: Feature = Feature { name: "recording birth times", level: 2 };
pub const FINDING_INODES: Feature = Feature { name: "finding an inode by its short number", level: 2 };
pub const MAPPING_HOLES: Feature = Feature { name: "mapping a file's holes", level: 2 };
pub const AWAITING_SPACE: Feature = Feature { name: "waiting for space that is being freed", level: 2 };
pub const INDEXED_STORE: Feature = Feature { name: "indexing and packing a data server's objects", level: 2 };
pub const WITNESSING_COMMITS: Feature = Feature { name: "witnessing a data server's commits", level: 2 };
pub const BATCHING_FILES: Feature = Feature { name: "rebuilding and scrubbing files in batches", level: 2 };
pub const ERASURE_CODES: Feature = Feature { name: "an erasure code other than 4+1", level: 2 };
pub const FAILURE_DOMAINS: Feature = Feature { name: "recording a group's failure domains", level: 2 };
pub const SECOND_SUMS: Feature = Feature { name: "scrubbing by a second checksum", level: 2 };
pub const REDO_LOG: Feature = Feature { name: "keeping redo records of small synced writes", level: 2 };
/// The second copy of the identity, and a metadata server's reserve and record of where its log ends.
pub const GUARDING_DIRECTORIES: Feature =
    Feature { name: "guarding a server's directory against damage and a full disk", level: 2 };
/// Short inode numbers, idmapping and file handles, on a mount that can pass to another client.
pub const NEW_MOUNT_TERMS: Feature =
    Feature { name: "handing over a mount with short inode numbers", level: 2 };

impl Feature {
    pub fn is_in(self, cluster_level: u32) -> bool {
        cluster_level >= self.level
    }

    /// Fails with the cause and the remedy if a cluster at this level lacks the feature.
    pub fn require(self, cluster_level: u32) -> Result<(), String> {
        let Self { name, level } = self;
        if self.is_in(cluster_level) {
            return Ok(());
        }
        Err(format!(
            "{name} needs feature level {level}, and the cluster is at {cluster_level}; run `cpfs upgrade finalize`"
        ))
    }
}
