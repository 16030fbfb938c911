//! The Kubernetes resources of CPFS, in the API group `cpfs.io/v1alpha1`.
//!
//! Doc comments on these types become the descriptions that `kubectl explain` shows. After a
//! change, regenerate the YAML with `UPDATE_CRDS=1 cargo test -p cpfs-crds`.

mod cluster;
mod group;
mod pod;
mod servers;
mod state;
mod upgrade;

pub use cluster::{
    CpfsCluster, CpfsClusterSpec, CpfsClusterStatus, MetaSpec, RebalanceProgress, RebalanceSpec, TlsSpec,
};
pub use group::{CodeSpec, DataServerGroup, DataServerGroupSpec, DataServerGroupStatus};
pub use pod::PodSettings;
pub use servers::{NODE_TOPOLOGY_KEY, Spread, Storage};
pub use state::{Phase, State};
pub use upgrade::{DEFAULT_FINALIZE_AFTER, UpgradeProgress, UpgradeSpec};

/// The name of the CSI driver, which is the `provisioner` of a StorageClass.
pub const CSI_DRIVER: &str = "csi.cpfs.io";

/// Where the [`admin_secret`] has an administrator's config.
pub const ADMIN_CONFIG_KEY: &str = "client.yaml";

/// The Secret that the operator keeps beside a CpfsCluster of this name.
pub fn admin_secret(cluster: &str) -> String {
    format!("{cluster}-admin")
}

/// Both kinds lend their names to Services, and to StatefulSets, whose names end at 52 characters.
fn name_rule() -> kube::core::Rule {
    kube::core::Rule::new("self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')")
        .message("the name must be at most 40 lowercase letters, digits and '-', and start with a letter")
}
