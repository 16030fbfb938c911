//! Working out an absent or damaged sibling's blocks. `replication::columns` gives the steps.

use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::{InodeNumber, Role, bands};
use cpfs_proto::{BandRun, DataReply, Peek, Reconstruct};

use super::guards::{REQUEST_BLOCKS, runs_from};
use super::outbox::Answer;
use super::refusal::{Breadth, Need, Refused, Served, all, require};
use super::{Aid, Server};
use crate::replication::{FileRuns, Reconstruction};

/// Whether a request is of the kind for one file or of the kind for several, whose replies differ.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    One,
    Many,
}

impl Server {
    /// Gives a parity server this server's blocks, once the files' deltas so far have reached it.
    pub(super) fn read_columns(&mut self, requests: &[Peek], form: Form) -> Served<Answer> {
        let caller = self.only_role(requests.iter().map(|request| request.caller_role))?;
        let files =
            self.files_from(requests.iter().map(|request| (request.inode(), &request.runs[..])), caller)?;
        let has_parity = |FileRuns { inode, runs }: &FileRuns| {
            runs.iter().any(|run| self.rotation(*inode).has_parity(self.role, bands::stripe_of(run.start)))
        };
        let version = if files.iter().any(has_parity) {
            self.require_even()?;
            Some(self.parity_version(&FileRuns::keys_of(&files)))
        } else {
            None
        };
        let columns = all(files.iter().map(|file| self.own_column(file)))?;
        // A number that is not durable could be given again after a crash. So it states none past these files' own.
        let streams = &self.replication().streams;
        let marks = files.iter().map(|file| streams.marks_of(file.inode)[caller.index()]);
        let sequence = marks.fold(streams.last_delivered(caller), u64::max);
        let mut answer = self.answer_with(&files, columns, sequence, form);
        answer.marks[caller.index()] = sequence;
        if version.is_some() {
            answer.durability.batch = answer.durability.batch.max(self.store.after_commit().batch);
        }
        answer.reply.0.parity_version = version;
        Ok(answer)
    }

    /// Works out a sibling's blocks from this server's parity and the others' columns.
    pub(super) fn reconstruct(&mut self, requests: &[Reconstruct], form: Form, aid: Aid) -> Served<Answer> {
        let role = self.only_role(requests.iter().map(|request| request.role))?;
        require(role != self.role, "no such sibling")?;
        let files =
            self.files_from(requests.iter().map(|request| (request.inode(), &request.runs[..])), self.role)?;
        let applied = self.replication().streams.applied(role);
        if requests.iter().any(|request| applied < request.after_sequence) {
            return Err(Refused::Later("the caller's deltas have not all arrived".to_owned()).into());
        }
        // The parity is read first too, so that it is at hand when the siblings' answers come.
        let parities = all(files.iter().map(|file| self.own_column(file)))?;
        if aid.columns.len() != files.len() {
            let is_sound = parities.iter().all(|parity| parity.damaged.is_empty());
            let breadth = if is_sound { Breadth::WithOwn } else { Breadth::WithoutOwn };
            return Err(Need::Reconstruction { files, left_out: role, breadth }.into());
        }
        let mut reconstructions = Vec::new();
        for ((mut columns, parity), request) in aid.columns.into_iter().zip(parities).zip(requests) {
            columns.add_all(self.role, parity);
            if columns.newest_generation > request.lease_generation {
                return Err(Refused::Fenced(request.inode()).into());
            }
            reconstructions.push(columns.decode(role));
        }
        Ok(self.answer_with(&files, reconstructions, 0, form))
    }

    /// This server's blocks of some bands.
    ///
    /// What is damaged or not yet rebuilt is not fetched: the caller is what it would be fetched from.
    pub(super) fn own_column(&mut self, FileRuns { inode, runs }: &FileRuns) -> Served<Reconstruction> {
        let state = self.store.state(*inode);
        let checked = self.store.read(*inode, runs)?;
        let mut column = Reconstruction::new(runs);
        column.newest_generation =
            state?.unwrap_or_default().newest_generation.max(self.tombstones.least_generation(*inode));
        self.store.note_damage(*inode, &checked);
        column.damaged.extend(&checked.bad);
        let mut rest = &checked.bytes[..];
        for (index, run) in runs.iter().enumerate() {
            let (bytes, after) = rest.split_at(rest.len().min(run.clone().count() * BLOCK_BYTES));
            column.add(index, 0, bytes);
            rest = after;
            let missing = self.rebuild.missing().within(bands::span(*inode, run.clone()));
            column.damaged.extend(missing.flat_map(|span| bands::bands_in(*inode, &span)));
        }
        Ok(column)
    }

    /// A reply with each file's blocks, which leaves once what they include is durable here.
    fn answer_with(
        &self,
        files: &[FileRuns],
        columns: Vec<Reconstruction>,
        sequence: u64,
        form: Form,
    ) -> Answer {
        let mut answer = Answer::default();
        let mut described = Vec::new();
        for (file, column) in files.iter().zip(columns) {
            let (blocks, payload) = column.into_answer(sequence);
            described.push(blocks);
            answer.reply.1.extend(payload.into_iter().filter(|bytes| !bytes.is_empty()));
            answer.durability.batch =
                answer.durability.batch.max(self.store.after_commit_of(file.inode).batch);
        }
        answer.reply.0 = match form {
            Form::One => DataReply { blocks: described.pop(), ..DataReply::default() },
            Form::Many => DataReply { many_blocks: described, ..DataReply::default() },
        };
        answer
    }

    /// The role that every part of a request names.
    fn only_role(&self, mut roles: impl Iterator<Item = u32>) -> Result<Role, Refused> {
        let first = roles.next();
        require(roles.all(|role| Some(role) == first), "several roles are named")?;
        self.role_of(first.unwrap_or(u32::MAX))
    }

    /// Files' runs from the network, which must be sane, and all have a parity with one role.
    fn files_from<'a>(
        &self,
        files: impl Iterator<Item = (InodeNumber, &'a [BandRun])>,
        parity: Role,
    ) -> Result<Vec<FileRuns>, Refused> {
        let mut checked = Vec::new();
        let mut bands = 0;
        for (inode, runs) in files {
            bands += runs.iter().map(|run| u64::from(run.count)).sum::<u64>().max(1);
            require(bands <= REQUEST_BLOCKS, "too many bands")?;
            checked.push(FileRuns { inode, runs: runs_from(self.rotation(inode), runs, parity)? });
        }
        Ok(checked)
    }
}
