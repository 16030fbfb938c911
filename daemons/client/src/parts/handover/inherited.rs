//! The write leases that a predecessor held.

use std::collections::BTreeSet;

use cpfs_layout::InodeNumber;
use cpfs_proto::Query;

/// A predecessor's write leases, until the server has taken them back.
///
/// Meanwhile nobody can say how long their files are, so the server's queries about them wait.
#[derive(Default)]
pub struct InheritedLeases {
    leases: BTreeSet<InodeNumber>,
    /// The queries that wait. All came on the present streams.
    queries: Vec<Query>,
}

impl InheritedLeases {
    pub fn insert(&mut self, inode: InodeNumber) {
        self.leases.insert(inode);
    }

    pub fn remove(&mut self, inode: InodeNumber) {
        self.leases.remove(&inode);
    }

    pub fn contains(&self, inode: InodeNumber) -> bool {
        self.leases.contains(&inode)
    }

    pub fn inodes(&self) -> Vec<InodeNumber> {
        self.leases.iter().copied().collect()
    }

    pub fn hold_query(&mut self, query: Query) {
        debug_assert!(self.contains(query.inode()), "only a query about an inherited lease waits");
        self.queries.push(query);
    }

    /// A shard has a new stream, on which the old one's queries mean nothing.
    pub fn drop_queries_from(&mut self, shard: u8) {
        self.queries.retain(|query| query.inode().shard() != shard);
    }

    /// Takes out the queries whose leases have gone.
    pub fn take_answerable(&mut self) -> Vec<Query> {
        self.queries.extract_if(.., |query| !self.leases.contains(&query.inode())).collect()
    }
}
