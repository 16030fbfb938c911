//! The room in a cluster. Volumes reserve none of it, so it bounds what is written and not their sizes.

use cpfs_layout::placement::Policy;
use cpfs_proto::{ClusterStatus, Phase};

/// In the groups of these pools, or of all if none is named, that can take files now.
pub fn free_bytes(status: &ClusterStatus, pools: &[String]) -> u64 {
    let serving =
        status.groups.iter().filter(|group| matches!(group.phase(), Phase::Ready | Phase::Degraded));
    let usable = serving.filter(|group| pools.is_empty() || pools.contains(&group.pool));
    usable.map(|group| group.free_bytes).fold(0, u64::saturating_add)
}

/// It counts every copy, as a quota does.
pub fn room_for(status: &ClusterStatus, policy: &Policy, pools: &[String]) -> u64 {
    let Policy::Balanced(wanted) = policy else { return free_bytes(status, pools) };
    let each =
        wanted.iter().map(|(pool, copies)| free_bytes(status, std::slice::from_ref(pool)) / *copies as u64);
    each.min().unwrap_or(0).saturating_mul(policy.copies() as u64)
}

#[cfg(test)]
mod tests {
    use cpfs_proto::GroupStatus;

    use super::*;

    #[test]
    fn only_groups_that_serve_count() {
        let groups = [(Phase::Ready, 1), (Phase::Degraded, 2), (Phase::Pending, 4), (Phase::Creating, 8)]
            .map(|(phase, free_bytes)| GroupStatus { phase: phase.into(), free_bytes, ..Default::default() });
        assert_eq!(free_bytes(&ClusterStatus { groups: groups.into(), ..Default::default() }, &[]), 3);
    }

    #[test]
    fn the_fullest_pool_bounds_a_volume_with_copies() {
        let group = |(pool, free_bytes): (&str, u64)| GroupStatus {
            phase: Phase::Ready.into(),
            pool: pool.into(),
            free_bytes,
            ..Default::default()
        };
        let status =
            ClusterStatus { groups: [("a", 10), ("b", 100)].map(group).into(), ..Default::default() };
        assert_eq!(room_for(&status, &Policy::parse(b"balanced=a,b", &[]).unwrap(), &[]), 20);
        assert_eq!(room_for(&status, &Policy::Hash, &["b".into()]), 100);
    }
}
