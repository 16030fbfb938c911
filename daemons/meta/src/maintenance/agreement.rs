//! fsck: the namespace, and then its agreement with what the data servers hold.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use cpfs_layout::bands::{self, EVERYTHING, Span};
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::files::stripe_map;
use cpfs_proto::command::Kind;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{
    FileState, Finding, Forfeit, ForfeitedFile, GroupRecord, Inode, Inventory, Phase, Reconcile, RemoveFiles,
    Survey,
};
use futures::future::try_join_all;
use tonic::Status;

use super::{Duty, Reporter, finding, namespace, page, refused};
use crate::state::LOST_WRITER;
use crate::store::Rows;
use crate::store::keys::{self, Counter};

/// For each inode, what each group that has some of it knows of it.
type Holdings = BTreeMap<u64, BTreeMap<u32, FileState>>;

struct Check {
    duty: Arc<Duty>,
    /// From before any data server was asked.
    rows: Arc<Rows>,
    /// Those that can answer.
    groups: Vec<u32>,
    /// No file is being made, so every inode that the rows lack is a stray.
    is_restored: bool,
    repair: bool,
}

pub async fn check(duty: Arc<Duty>, mut reporter: Reporter, repair: bool) -> Result<Reporter, Status> {
    reporter.begin("checking the namespace", &duty).await?;
    let (rows, mut groups) = (duty.rows(), Vec::new());
    let checked = rows.clone();
    reporter.findings = duty.active.peers.host.blocking(move || namespace::check(&checked)).await?;
    let (cluster, mut is_complete) = (rows.cluster()?, true);
    for group in cluster.groups.into_iter().filter(|group| !group.disks.is_empty()) {
        if duty.phase(group.id)? == Phase::Pending {
            reporter.findings.push(finding(0, format!("group {} was not checked: it is Pending", group.id)));
            is_complete = false;
        } else {
            groups.push(group.id);
        }
    }

    reporter.begin("comparing it with the data servers", &duty).await?;
    let (check, mut next) = (Check { duty, rows, groups, is_restored: cluster.restored, repair }, Some(0));
    while let Some(first) = next {
        let (holdings, last) = check.survey(first).await?;
        check.compare(first..=last, &holdings, &mut reporter).await?;
        reporter.findings.extend(check.strays(&holdings).await?);
        next = last.checked_add(1);
    }
    if cluster.restored && repair && is_complete {
        check.duty.active.propose(Kind::EndRestore(true)).await?;
    }
    Ok(reporter)
}

impl Check {
    /// What the servers hold from an inode on, and the last inode that this is complete for.
    async fn survey(&self, first: u64) -> Result<(Holdings, u64), Status> {
        let survey = Survey { spans: vec![(bands::whole(InodeNumber(first)).start..EVERYTHING.end).into()] };
        let surveys: Vec<_> =
            self.groups.iter().map(|group| self.survey_group(*group, survey.clone())).collect();
        let (mut holdings, mut end) = (Holdings::new(), EVERYTHING.end);
        for (group, inventories) in self.groups.iter().zip(try_join_all(surveys).await?) {
            for inventory in inventories {
                end = end.min(inventory.covered.map_or(end, |covered| Span::from(covered).end));
                for file in inventory.files {
                    let state = holdings.entry(file.inode).or_default().entry(*group).or_default();
                    *state = state.merged(file.state.unwrap_or_default());
                }
            }
        }
        let last = bands::inode_of(end.saturating_sub(1)).0.max(first);
        holdings.retain(|inode, _| *inode <= last);
        Ok((holdings, last))
    }

    /// From at least four servers that were current when they answered.
    async fn survey_group(&self, id: u32, survey: Survey) -> Result<Vec<Inventory>, Status> {
        loop {
            let answers = self
                .duty
                .links
                .ask_all(GroupId(id), Operation::Survey(survey.clone()))
                .await
                .map_err(refused)?;
            let groups = self.duty.active.store.rows.read().cluster()?.groups;
            let roster =
                groups.iter().find(|group| group.id == id).map(GroupRecord::roster).unwrap_or_default();
            if !roster.lost.is_empty() {
                return Err(Status::aborted(format!("group {id} is accepting a loss")));
            }
            if roster.epoch == answers.epoch {
                let current =
                    answers.answers.into_iter().filter(|(role, _)| !roster.is_stale((*role).into()));
                return Ok(current.filter_map(|(_, (reply, _))| reply.inventory).collect());
            }
        }
    }

    async fn compare(
        &self,
        numbers: RangeInclusive<u64>,
        holdings: &Holdings,
        reporter: &mut Reporter,
    ) -> Result<(), Status> {
        let mut next = Some(*numbers.start());
        while let Some(from) = next.filter(|from| numbers.contains(from)) {
            let mut inodes;
            (inodes, next) = page(&self.rows, from)?;
            inodes.retain(|inode| numbers.contains(&inode.number));
            let is_surveyed = |inode: &&Inode| inode.groups().all(|id| self.groups.contains(&id));
            for before in inodes.iter().filter(|inode| inode.layout.is_some()).filter(is_surveyed) {
                let held = holdings.get(&before.number).into_iter().flatten();
                let state = held
                    .filter(|(id, _)| before.groups().any(|own| own == **id))
                    .map(|(_, it)| *it)
                    .reduce(FileState::merged);
                reporter.findings.extend(self.compare_file(before, state).await?);
            }
            reporter.advance(inodes.len()).await;
        }
        Ok(())
    }

    /// It goes by the record as it is now, which is no older than what the servers said.
    async fn compare_file(
        &self,
        before: &Inode,
        state: Option<FileState>,
    ) -> Result<Option<Finding>, Status> {
        let Some(inode) = self.duty.inode(before.number)?.filter(|inode| inode.links > 0) else {
            return Ok(None);
        };
        let (number, generation) = (inode.number, inode.lease_generation);
        let fenced = generation + u64::from(inode.writers.contains(&LOST_WRITER));
        let problem = match state {
            Some(state) if state.newest_generation > fenced || state.end_generation > generation => {
                if self.repair {
                    let reconcile =
                        Reconcile { inode: number, from_generation: generation, state: Some(state) };
                    self.duty.active.propose(Kind::Reconcile(reconcile)).await?;
                }
                return Ok(Some(Finding {
                    repaired: self.repair,
                    ..finding(number, "is newer on its data servers than its record")
                }));
            }
            None if before.written_end > 0 && generation == before.lease_generation => {
                "has no data on its servers"
            }
            _ => return Ok(None),
        };
        let map = stripe_map(&inode).map_err(|unknown| Status::failed_precondition(unknown.to_string()))?;
        for (position, group) in map.groups().iter().enumerate().filter(|_| self.repair) {
            let bytes = map.bytes_before(position, inode.written_end);
            let files = vec![ForfeitedFile {
                inode: number,
                lease_generation: generation,
                bytes,
                unless_current: false,
            }];
            self.duty.links.ask_all(*group, Operation::Forfeit(Forfeit { files })).await.map_err(refused)?;
        }
        let consequence = if self.repair { "; reading it now fails, so delete it" } else { "" };
        Ok(Some(finding(number, format!("{problem}{consequence}"))))
    }

    /// Data that belongs to no file. A number that had not been given out is a new file's.
    async fn strays(&self, holdings: &Holdings) -> Result<Vec<Finding>, Status> {
        let (counter, mut strays) =
            (self.rows.get(&keys::counter(Counter::Inode))?.unwrap_or(0), BTreeMap::<_, Vec<_>>::new());
        for (number, held) in holdings
            .iter()
            .filter(|(number, _)| self.is_restored || InodeNumber(**number).counter() <= counter)
        {
            let inode = self.rows.get(&keys::inode(*number))?.unwrap_or_default();
            for group in held.keys().filter(|id| !inode.groups().any(|own| own == **id)) {
                strays.entry(*group).or_default().push(*number);
            }
        }
        let mut findings = Vec::new();
        for (group, inodes) in strays {
            let problem = format!("has data on group {group}, and no record that says so");
            findings.extend(
                inodes.iter().map(|inode| Finding { repaired: self.repair, ..finding(*inode, &problem) }),
            );
            if self.repair {
                self.duty
                    .links
                    .ask_all(GroupId(group), Operation::Remove(RemoveFiles { inodes }))
                    .await
                    .map_err(refused)?;
            }
        }
        Ok(findings)
    }
}
