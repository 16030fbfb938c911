//! What the active server believes of its replicas, the cluster and the volumes. It is stale if another server has
//! taken over.

use cpfs_proto::{
    ClusterStatus, MetaRole, MetaStatus, Program, ProgramKind, VolumeRecord, VolumeSpec, VolumeStatus,
};

use super::active::Active;
use crate::failure::Failure;
use crate::replicated::raft::readiness::{self, Readiness};
use crate::replicated::raft::{enlist, replica_of};
use crate::replicated::store::keys;

impl Active {
    /// This shard's replicas, in order.
    pub fn servers(&self) -> Result<Vec<MetaStatus>, Failure> {
        let peers = self.peers();
        let raft = self.raft()?;
        let server = |(replica, address): (usize, &String)| {
            let is_own = replica == peers.own;
            let readiness = if is_own {
                Readiness::with(self.disk_watch().condition())
            } else {
                readiness::of_replica(&raft, peers, replica)
            };
            MetaStatus {
                name: peers.name_of(replica),
                shard: self.shard(),
                role: if is_own { MetaRole::Active } else { readiness.role() }.into(),
                address: address.clone(),
                problem: readiness.problem().to_owned(),
            }
        };
        Ok(peers.addresses.iter().enumerate().map(server).collect())
    }

    /// This shard's replicas, in order, with the levels that they state.
    pub fn programs(&self) -> Result<Vec<Program>, Failure> {
        let peers = self.peers();
        let standbys = enlist::standbys(&self.raft()?, peers);
        let program = |replica| {
            let levels = match standbys.iter().find(|node| replica_of(**node) == replica) {
                Some(node) => peers.levels_of(*node),
                None if replica == peers.own => Some(peers.own_levels()),
                None => None,
            };
            Program::new(ProgramKind::Meta, peers.name_of(replica), levels)
        };
        Ok((0..peers.addresses.len()).map(program).collect())
    }

    /// Only shard 0 knows this.
    pub fn cluster_status(&self) -> Result<ClusterStatus, Failure> {
        let own_servers = self.servers()?;
        self.with_coordinator(|coordinator| coordinator.status(own_servers))?
    }

    /// Every volume, with its usage summed over the shards.
    pub fn volume_statuses(&self) -> Result<Vec<VolumeStatus>, Failure> {
        let records = self.rows().scan(keys::volumes(), usize::MAX)?;
        self.with_coordinator(|coordinator| {
            records.into_iter().map(|(_, record)| status_of(coordinator.whole_volume(record))).collect()
        })
    }

    pub fn volume_status(&self, name: &str) -> Result<VolumeStatus, Failure> {
        let record = self.rows().volume_named(name)?;
        self.with_coordinator(|coordinator| status_of(coordinator.whole_volume(record)))
    }
}

fn status_of(record: VolumeRecord) -> VolumeStatus {
    let VolumeSpec { name, quota_bytes, pools, .. } = record.spec.unwrap_or_default();
    VolumeStatus { name, quota_bytes, used_bytes: record.used_bytes, inodes: record.inodes, pools }
}
