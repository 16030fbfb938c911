//! How far the rebalance that a CpfsCluster asks for has come.

use cpfs_crds::{RebalanceProgress, RebalanceSpec};
use cpfs_proto::{RebalanceRequest, RebalanceStage, RebalanceStatus};

use super::{Finding, REBALANCED, RUNNING};

pub fn name_of(request: &str) -> String {
    format!("kubernetes:{request}")
}

pub fn request_for(spec: &RebalanceSpec) -> RebalanceRequest {
    RebalanceRequest { name: name_of(&spec.request), fix_layout_only: spec.fix_layout_only }
}

pub fn is_for(report: &RebalanceStatus, request: &str) -> bool {
    report.request.as_ref().is_some_and(|own| own.name == name_of(request))
}

/// `before` is the progress as last published, and `report` the cluster's latest rebalance, whoever asked for it.
pub fn progress(before: RebalanceProgress, report: Option<&RebalanceStatus>) -> RebalanceProgress {
    let count = |number: u64| i64::try_from(number).unwrap_or(i64::MAX);
    match report {
        Some(report) if is_for(report, &before.request) => RebalanceProgress {
            request: before.request,
            stage: report.stage().to_string(),
            directories: count(report.directories),
            done_directories: count(report.done_directories),
            moved_files: count(report.moved_files),
            moved_bytes: count(report.moved_bytes),
            left_files: count(report.left_files),
            problem: Some(report.problem.clone()).filter(|problem| !problem.is_empty()),
        },
        Some(_) if before.stage != RebalanceStage::Finished.to_string() => {
            RebalanceProgress { stage: RebalanceStage::Stopped.to_string(), ..before }
        }
        _ => before,
    }
}

/// `progress` is absent until the metadata service has taken the request.
pub fn finding(progress: Option<&RebalanceProgress>) -> Finding {
    let again = "change spec.rebalance.request to run it again";
    let is_at = |progress: &RebalanceProgress, stage: RebalanceStage| progress.stage == stage.to_string();
    let (holds, reason, message) = match progress {
        None => (false, "Waiting", "The metadata service has not yet taken the request".to_owned()),
        Some(progress) if is_at(progress, RebalanceStage::Stopped) => {
            (false, "Stopped", format!("The `cpfs` command has stopped or replaced it; {again}"))
        }
        Some(progress) if !is_at(progress, RebalanceStage::Finished) => {
            (false, RUNNING, "See status.rebalance".to_owned())
        }
        Some(RebalanceProgress { left_files, problem: Some(problem), .. }) => {
            (false, "FilesLeft", format!("{left_files} files are out of place: {problem}; {again}"))
        }
        Some(RebalanceProgress { moved_files, moved_bytes, .. }) => {
            (true, "Finished", format!("Moved {moved_files} files, {moved_bytes} bytes"))
        }
    };
    Finding::new(REBALANCED, Some(holds), reason, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(
        before: RebalanceProgress,
        request: &str,
        stage: RebalanceStage,
        problem: &str,
    ) -> RebalanceProgress {
        let request = Some(RebalanceRequest { name: name_of(request), fix_layout_only: false });
        progress(
            before,
            Some(&RebalanceStatus {
                request,
                stage: stage.into(),
                problem: problem.into(),
                ..Default::default()
            }),
        )
    }

    #[test]
    fn only_its_own_rebalance_finishing_cleanly_counts_and_a_later_one_does_not_undo_that() {
        let reason = |progress: &RebalanceProgress| finding(Some(progress)).reason;
        let running = after(
            RebalanceProgress { request: "a".into(), ..Default::default() },
            "a",
            RebalanceStage::Moving,
            "",
        );
        assert_eq!(reason(&running), "Running");
        assert_eq!(reason(&after(running.clone(), "b", RebalanceStage::Finished, "")), "Stopped");
        assert_eq!(reason(&after(running.clone(), "a", RebalanceStage::Finished, "no room")), "FilesLeft");
        let finished = after(running, "a", RebalanceStage::Finished, "");
        assert_eq!(reason(&after(finished, "b", RebalanceStage::Moving, "")), "Finished");
    }
}
