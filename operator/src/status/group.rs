//! What the metadata service's report means for a DataServerGroup.

use cpfs_crds::{DataServerGroup, DataServerGroupStatus};
use cpfs_net::admin::AdminError;
use cpfs_proto::{GroupStatus, Phase};

use super::{DELETION_BLOCKED, DRAINING, Finding, Verdict};
use crate::objects::data;

const COUNTS: [&str; 16] = [
    "its", "its", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "11", "12", "13",
    "14", "15",
];

/// Why the metadata service said nothing of a group.
#[derive(Debug, thiserror::Error)]
pub enum Unreported {
    #[error("There is no CpfsCluster {0} in this namespace; apply it, or delete this group")]
    NoCluster(String),
    #[error(transparent)]
    Metadata(#[from] AdminError),
}

impl Unreported {
    fn reason(&self) -> &'static str {
        match self {
            Self::NoCluster(_) => "ClusterNotFound",
            Self::Metadata(error) if error.code == tonic::Code::Unavailable => "MetadataUnavailable",
            Self::Metadata(_) => "MetadataRefused",
        }
    }
}

/// The verdict, and the status with its old state still in it.
pub fn assess(
    group: &DataServerGroup,
    report: Result<&GroupStatus, &Unreported>,
) -> (Verdict, DataServerGroupStatus) {
    let mut status = DataServerGroupStatus {
        servers_up: None,
        tolerates: None,
        code: Some(data::code(group).to_string()),
        ..group.status.clone().unwrap_or_default()
    };
    let report = match report {
        Ok(report) => report,
        Err(why) => return (Verdict::unreported(status.state.phase, why.reason(), why.to_string()), status),
    };
    let down = report.servers.iter().enumerate().filter(|(_, server)| !server.up);
    let down: Vec<_> = down.map(|(role, _)| data::pod_name(group, role)).collect();
    status.id = Some(report.id.into());
    status.tolerates = Some(report.servers_to_spare().into());
    status.uuid = Some(report.uuid.clone());
    status.servers_up = Some(format!("{}/{}", report.servers.len() - down.len(), report.servers.len()));
    let stale = report.servers.iter().enumerate().filter(|(_, server)| server.stale);
    let stale: Vec<_> = stale.map(|(role, _)| data::pod_name(group, role)).collect();
    let message = if down.is_empty() && !stale.is_empty() {
        format!("Waiting for {} to be rebuilt; `cpfs status` says how far that is", stale.join(", "))
    } else if down.is_empty() {
        format!("All {} servers are up", COUNTS.get(report.servers.len()).unwrap_or(&"its"))
    } else {
        format!("Waiting for {}; `kubectl describe pod` says why", down.join(", "))
    };
    (Verdict::reported(report.phase(), message), status)
}

/// Why a group that is being deleted is still there.
pub fn deletion_blocked(group: &DataServerGroup, report: Result<&GroupStatus, &Unreported>) -> Finding {
    let remedy = format!("it goes when CpfsCluster {} is deleted", group.spec.cluster);
    let (reason, message) = match report {
        Ok(report) if report.phase() == Phase::Creating => {
            ("RemovalFailed", "The metadata service has not yet removed the group; trying again".to_owned())
        }
        Ok(report) if !report.drain_problem.is_empty() => (
            "CannotDrain",
            format!(
                "Its files cannot all be moved, so its servers keep running: {}. Add a group or make room, or else {remedy}",
                report.drain_problem
            ),
        ),
        Ok(report) if report.files > 0 => {
            (DRAINING, format!("Moving its files to other groups; {} are left", report.files))
        }
        Ok(_) => (
            "LastGroup",
            format!("The group is empty, but the cluster needs one. Add another, or else {remedy}"),
        ),
        Err(why) => {
            (why.reason(), format!("Only the metadata service knows whether the group holds files; {remedy}"))
        }
    };
    Finding::new(DELETION_BLOCKED, Some(true), reason, message)
}
