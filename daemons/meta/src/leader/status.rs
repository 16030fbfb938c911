//! What the active server believes of its replicas, the cluster and the volumes. It is stale if another server has
//! taken over.

use cpfs_proto::{
    ClusterStatus, MetaRole, MetaStatus, Program, ProgramKind, VolumeRecord, VolumeSpec, VolumeStatus,
};

use super::active::Active;
use crate::failure::Failure;
use crate::replicated::raft::{enlist, replica_of};
use crate::replicated::store::keys;

impl Active {
    /// The roles of this shard's replicas, in order.
    pub fn roles(&self) -> Result<Vec<MetaRole>, Failure> {
        let peers = self.peers();
        let standbys = enlist::standbys(&self.raft()?, peers);
        let role = |replica| {
            if replica == peers.own {
                MetaRole::Active
            } else if standbys.iter().any(|node| replica_of(*node) == replica) {
                MetaRole::Standby
            } else {
                MetaRole::Down
            }
        };
        Ok((0..peers.addresses.len()).map(role).collect())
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
        let mut own_servers = Vec::new();
        for (replica, role) in self.roles()?.into_iter().enumerate() {
            own_servers.push(MetaStatus {
                name: format!("meta-0-{replica}"),
                shard: 0,
                role: role.into(),
                address: self.peers().addresses[replica].clone(),
            });
        }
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
