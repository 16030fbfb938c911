//! What a client is told when it starts.

/// The volume to open, where to find it, and how much memory to use.
#[derive(Clone, Debug)]
pub struct Options {
    /// The servers of shard 0, which name the rest.
    pub meta: Vec<String>,
    pub volume: String,
    /// Roughly the most memory to spend on data that is being written or read ahead, and again on inodes.
    pub buffer_bytes: u64,
    /// Reads prefer copies in the pool of this name.
    pub zone: Option<String>,
}
