//! The way from each kind of command to the code that applies it.

use std::io;

use cpfs_layout::{InodeNumber, SessionNumber, VolumeNumber};
use cpfs_proto::command::Kind;
use cpfs_proto::{Command, Outcome};

use super::{Applier, Result, attempt};
use crate::replicated::store::Rows;

/// Applies a committed command. An error means that the store has failed, and the server must stop.
pub fn apply(rows: &mut Rows, command: &Command) -> io::Result<Outcome> {
    let Some(kind) = &command.kind else {
        return Err(io::Error::other(
            "the log has a command that an earlier release did not know, and emptied",
        ));
    };
    attempt(rows, |applier| applier.dispatch(kind))
}

impl Applier<'_> {
    fn dispatch(&mut self, kind: &Kind) -> Result {
        match kind {
            // Sessions and their mutations.
            Kind::Mutate(mutation) => self.mutate_once(mutation),
            Kind::OpenSession(open) => self.open_session(open),
            Kind::CloseSession(session) => self.close_session(SessionNumber(*session)),
            Kind::Bequeath(staged) => self.commit_staged(staged),

            // The end of the leader's work on the data servers.
            Kind::Recovered(recovered) => self.finish_recovery(recovered),
            Kind::Cleared(cleared) => self.finish_clearing(cleared),
            Kind::Reap(reap) => self.reap(reap),

            // Files' copies.
            Kind::Relocate(relocate) => self.relocate(relocate),
            Kind::BeginFill(inode) => self.begin_fill(InodeNumber(*inode)),
            Kind::Filled(filled) => self.record_fill(filled),
            Kind::Outdate(outdate) => self.outdate(outdate),
            Kind::Discarded(discarded) => self.forget_discards(discarded),
            Kind::SetDirectories(set) => self.set_directories(set),
            Kind::Rebalance(request) => self.begin_rebalance(request),
            Kind::StopRebalance(_) => self.stop_rebalance(),
            Kind::Rebalanced(status) => self.record_rebalance(status),

            // Volumes.
            Kind::CreateVolume(create) => self.create_volume(create),
            Kind::ResizeVolume(spec) => self.resize_volume(spec),
            Kind::DeleteVolume(name) => self.delete_volume(name),
            Kind::Purge(volume) => self.purge(VolumeNumber(*volume)),

            // Groups.
            Kind::AddGroup(add) => self.add_group(add),
            Kind::RemoveGroup(id) => self.remove_group(*id),
            Kind::SetRetiring(retirement) => self.set_retiring(retirement),
            Kind::SetDomains(set) => self.set_domains(set),
            Kind::SetGroupCount(groups) => self.set_group_count(&groups.uuids),
            Kind::SetGroupSize(size) => self.set_group_size(size),
            Kind::SetRoster(set) => self.set_roster(set),

            // Shards, transactions and splits.
            Kind::SetShards(list) => self.set_shards(list),
            Kind::ShardAnswered(answered) => self.record_shard_answer(answered),
            Kind::Adopt(adopt) => self.adopt(adopt),
            Kind::Begin(transaction) => self.begin_transaction(transaction),
            Kind::Prepare(prepare) => self.prepare_part(prepare),
            Kind::Decide(decide) => self.decide_transaction(decide),
            Kind::Finish(finish) => self.finish_part(finish),
            Kind::End(number) => self.end_transaction(*number),
            Kind::BeginSplit(directory) => self.begin_split(InodeNumber(*directory)),
            Kind::Pulled(pulled) => self.store_pulled(pulled),
            Kind::Trim(directory) => self.trim(InodeNumber(*directory)),

            // The cluster's founding, its level, its checks and its restore.
            Kind::Found(found) => self.found_cluster(found),
            Kind::RaiseLevel(level) => self.raise_level(*level),
            Kind::Compare(_) => self.begin_comparison(),
            Kind::Agreed(agreement) => self.record_agreement(agreement),
            Kind::Scrubbed(scrub) => self.update_cluster(|cluster| cluster.scrub = Some(*scrub)),
            Kind::Reconcile(reconcile) => self.reconcile(reconcile),
            Kind::EndRestore(_) => self.end_restore(),

            // Settings.
            Kind::SetLimit(limit) => self.update_cluster(|cluster| {
                cluster.limits.insert(limit.key.clone(), limit.most);
            }),
            Kind::SetStartAvailable(available) => {
                self.update_cluster(|cluster| cluster.start_available = *available)
            }
            Kind::SetRebuildRate(rate) => {
                self.update_cluster(|cluster| cluster.rebuild_bytes_per_second = Some(*rate))
            }
            Kind::SetRebalanceRate(rate) => {
                self.update_cluster(|cluster| cluster.rebalance_bytes_per_second = Some(*rate))
            }
            Kind::SetScrubInterval(seconds) => {
                self.update_cluster(|cluster| cluster.scrub_interval_seconds = Some(*seconds))
            }
            Kind::SetCompareInterval(seconds) => {
                self.update_cluster(|cluster| cluster.compare_interval_seconds = Some(*seconds))
            }
            Kind::SetRsyncHashPattern(text) => {
                self.update_cluster(|cluster| cluster.rsync_hash_pattern = Some(text.clone()))
            }
            Kind::SetExtraHashPattern(text) => {
                self.update_cluster(|cluster| cluster.extra_hash_pattern = Some(text.clone()))
            }
            Kind::SetHashEqually(is_equal) => self.update_cluster(|cluster| cluster.hash_equally = *is_equal),
            Kind::SetHashGroups(count) => self.update_cluster(|cluster| cluster.hash_groups = *count),
            Kind::SetSplitThreshold(entries) => {
                self.update_cluster(|cluster| cluster.split_threshold = Some(*entries))
            }
        }
    }
}
