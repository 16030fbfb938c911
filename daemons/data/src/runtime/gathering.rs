//! Reading the siblings' columns of some bands whose parity is here. `replication::columns` gives the steps.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use cpfs_layout::bands::stripe_of;
use cpfs_layout::checksum::BLOCK_BYTES;
use cpfs_layout::stripe::Rotation;
use cpfs_layout::{Presence, Role};
use cpfs_net::striping::Answer;
use cpfs_proto::data_request::Operation;
use cpfs_proto::{Peek, PeekMany};
use futures::future::join_all;
use parking_lot::Mutex;

use super::connections::{Traffic, log_and_pause};
use super::peer_calls::{PeerCalls, described_blocks};
use super::shared::Stopped;
use crate::replication::{Change, Column, Columns, FileRuns, Malformed, Watch};
use crate::server::Breadth;
use crate::storage::Loaded;

/// The columns of each file, and what has happened here to their keys since they were asked for.
pub struct Gathered {
    pub files: Vec<Columns>,
    pub watch: Arc<Mutex<Watch>>,
}

/// What one sibling is asked for.
#[derive(Default, PartialEq)]
struct Question {
    /// The indexes of its runs, by the index of their file.
    runs: BTreeMap<usize, Vec<usize>>,
    /// Whether it has the parity of any.
    has_parity: bool,
}

/// The columns match this server's parity until it next waits for anything.
pub async fn gather(
    peers: &PeerCalls,
    files: &[FileRuns],
    left_out: Role,
    breadth: Breadth,
) -> Result<Gathered, Stopped> {
    let presence = peers.roster().presence();
    peers.server().unblock(&mut Loaded::default(), |server| server.require_even()).await?;
    let plan_for = |breadth| plan(presence, files, [peers.role(), left_out], breadth);
    let mut questions = plan_for(breadth);
    loop {
        let Some(gathered) = ask(peers, files, &questions).await? else { continue };
        if gathered.files.iter().all(|columns| columns.has_sound(wanted(presence, breadth))) {
            return Ok(gathered);
        }
        let wider = plan_for(Breadth::All);
        if wider == questions {
            return Ok(gathered);
        }
        tracing::debug!("some blocks are damaged, so every sibling is asked");
        questions = wider;
    }
}

/// How many of the siblings' blocks of each band are wanted.
fn wanted(presence: Presence, breadth: Breadth) -> usize {
    match breadth {
        Breadth::WithOwn => presence.code.data() - 1,
        Breadth::WithoutOwn => presence.code.data(),
        Breadth::All => presence.code.servers() - 1,
    }
}

/// Chooses whom to ask for each run: current servers before stale ones, and data before parity. The stripes go round
/// the servers, so the reads do too.
fn plan(
    presence: Presence,
    files: &[FileRuns],
    left_out: [Role; 2],
    breadth: Breadth,
) -> BTreeMap<Role, Question> {
    let mut questions = BTreeMap::<Role, Question>::new();
    for (file, FileRuns { inode, runs }) in files.iter().enumerate() {
        let rotation = Rotation::new(presence.code, *inode);
        for (run, bands) in runs.iter().enumerate() {
            let stripe = stripe_of(bands.start);
            let mut roles: Vec<_> = presence.present().filter(|role| !left_out.contains(role)).collect();
            roles.sort_by_key(|role| (presence.stale.contains(*role), rotation.position(*role, stripe)));
            for role in roles.into_iter().take(wanted(presence, breadth)) {
                let question = questions.entry(role).or_default();
                question.runs.entry(file).or_default().push(run);
                question.has_parity |= rotation.has_parity(role, stripe);
            }
        }
    }
    questions
}

/// Takes the three steps once. Returns `None` if they must be taken again.
async fn ask(
    peers: &PeerCalls,
    files: &[FileRuns],
    questions: &BTreeMap<Role, Question>,
) -> Result<Option<Gathered>, Stopped> {
    let server = peers.server();
    let keys = FileRuns::keys_of(files);

    // Step 1.
    let (watch, unspread) = server.with(|server| {
        let unspread_to = |(role, question): (&Role, &Question)| {
            if question.has_parity { server.unspread_changes(*role, &keys) } else { Vec::new() }
        };
        let unspread: Vec<_> = questions.iter().map(unspread_to).collect();
        (server.watch(Watch { keys, changes: Some(Vec::new()), ..Watch::default() }), unspread)
    })?;

    // Step 2.
    let call =
        |(role, question)| peers.call(Traffic::Queries, role, request_for(peers.role(), files, question));
    let answers = join_all(questions.iter().map(|(role, question)| (*role, question)).map(call)).await;
    for version in answers.iter().filter_map(|(reply, _)| reply.parity_version.as_ref()) {
        server.unblock(&mut Loaded::default(), |server| server.require_version(version)).await?;
    }

    // Step 3.
    let Some(watched) = watch.lock().changes.take() else {
        tracing::debug!("too many deltas came while the columns were read; reading them again");
        return Ok(None);
    };
    let code = peers.roster().code();
    let mut gathered: Vec<_> = files.iter().map(|file| Columns::new(code, file)).collect();
    for (((&role, question), answer), unspread) in questions.iter().zip(answers).zip(unspread) {
        let sibling = Sibling { role, question, answer, unspread: &unspread, watched: &watched };
        if let Err(error) = sibling.add_columns(peers, files, &mut gathered) {
            log_and_pause(role, &error.to_string()).await;
            return Ok(None);
        }
    }
    Ok(Some(Gathered { files: gathered, watch }))
}

/// `Peek` reads a column.
fn request_for(caller: Role, files: &[FileRuns], question: &Question) -> Operation {
    let peek = |(file, runs): (&usize, &Vec<usize>)| Peek {
        inode: files[*file].inode.0,
        runs: runs.iter().map(|run| files[*file].runs[*run].clone().into()).collect(),
        caller_role: caller.into(),
    };
    let mut peeks: Vec<_> = question.runs.iter().map(peek).collect();
    if peeks.len() == 1 {
        Operation::Peek(peeks.remove(0))
    } else {
        Operation::PeekMany(PeekMany { files: peeks })
    }
}

/// One sibling's answer, and the changes here that its columns may lack.
struct Sibling<'a> {
    role: Role,
    question: &'a Question,
    answer: Answer,
    /// Those from before it was asked, which only a column of parity can lack.
    unspread: &'a [Change],
    watched: &'a [Change],
}

impl Sibling<'_> {
    fn add_columns(
        &self,
        peers: &PeerCalls,
        files: &[FileRuns],
        gathered: &mut [Columns],
    ) -> Result<(), Malformed> {
        let (reply, payload) = &self.answer;
        let described = described_blocks(reply);
        if described.len() != self.question.runs.len()
            || self.question.has_parity != reply.parity_version.is_some()
        {
            return Err(Malformed);
        }
        let mut payload = payload.clone();
        for ((&file, runs), blocks) in self.question.runs.iter().zip(described) {
            if blocks.lengths.len() != runs.len() {
                return Err(Malformed);
            }
            let rotation = Rotation::new(peers.roster().code(), files[file].inode);
            for (&run, &length) in runs.iter().zip(&blocks.lengths) {
                let bands = &files[file].runs[run];
                if length as usize > payload.len().min(bands.clone().count() * BLOCK_BYTES) {
                    return Err(Malformed);
                }
                let damaged = blocks.damaged.iter().copied().filter(|band| bands.contains(band)).collect();
                let mut column =
                    Column { role: self.role, bytes: payload.split_to(length as usize), damaged };
                self.correct(&mut column, &files[file], bands, rotation, blocks.sequence);
                gathered[file].add(run, column);
            }
            gathered[file].newest_generation = blocks.newest_generation.max(gathered[file].newest_generation);
        }
        Ok(())
    }

    /// Adds the changes that a column lacks. One of data includes its server's deltas up to `sequence`.
    fn correct(
        &self,
        column: &mut Column,
        file: &FileRuns,
        bands: &Range<u64>,
        rotation: Rotation,
        sequence: u64,
    ) {
        let is_of_file = |change: &&Change| change.inode == file.inode;
        if !rotation.has_parity(self.role, stripe_of(bands.start)) {
            let is_later = |change: &&Change| change.source == self.role && change.sequence > sequence;
            for change in self.watched.iter().filter(is_of_file).filter(is_later) {
                column.correct(bands, change, 1);
            }
            return;
        }
        let included = self.answer.0.parity_version.as_ref().map_or(&[][..], |version| &version.included);
        let is_lacking = |change: &&Change| {
            change.origin.is_some_and(|origin| Some(&origin.number) > included.get(origin.role as usize))
        };
        for change in self.unspread.iter().chain(self.watched).filter(is_of_file).filter(is_lacking) {
            column.correct(bands, change, change.factor_for(rotation, self.role));
        }
    }
}

#[cfg(test)]
mod tests {
    use cpfs_layout::bands::of_stripes;
    use cpfs_layout::{Code, InodeNumber};

    use super::*;

    #[test]
    fn the_reads_of_a_rebuild_are_spread_over_all_the_survivors() {
        for code in Code::all().filter(|code| code.data() > 1) {
            let lost = code.role(0).unwrap();
            let presence = Presence { code, stale: [lost].into_iter().collect(), ..Presence::default() };
            let mut reads = BTreeMap::<Role, usize>::new();
            for (number, stripe) in
                (0..code.servers() as u64).flat_map(|number| (0..60).map(move |at| (number, at)))
            {
                let rotation = Rotation::new(code, InodeNumber(number));
                let files =
                    [FileRuns { inode: InodeNumber(number), runs: vec![of_stripes(stripe..stripe + 1)] }];
                let (decoder, breadth) = if rotation.has_parity(lost, stripe) {
                    (lost, Breadth::WithoutOwn)
                } else {
                    (presence.lead(rotation, stripe), Breadth::WithOwn)
                };
                let asked = plan(presence, &files, [decoder, lost], breadth).into_keys();
                let read: Vec<_> = asked.chain([decoder]).filter(|role| *role != lost).collect();
                assert_eq!(read.len(), code.data(), "{code} reads no more than it must");
                for role in read {
                    *reads.entry(role).or_default() += 1;
                }
            }
            let most = reads.values().max().unwrap();
            assert!(
                reads.len() == code.servers() - 1 && reads.values().all(|count| 2 * count >= *most),
                "{code}: {reads:?}"
            );
        }
    }
}
