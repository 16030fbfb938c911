//! Calls that wait to hear from a volatile file's writers what its true size and mtime are.

use std::collections::BTreeMap;

use cpfs_layout::{InodeNumber, SessionNumber};
use cpfs_proto::{Inode, Query, QueryAnswer, Written};

use super::call::Call;
use crate::replicated::state::writers;

/// The writers that are asked, each with its answer once that has come.
pub type Answers = BTreeMap<SessionNumber, Option<Written>>;

/// One call's query to the writers of one file.
pub struct WriterQuery {
    call: Call,
    inode: InodeNumber,
    /// The file's lease generation when the writers were asked.
    lease_generation: u64,
    answers: Answers,
}

impl WriterQuery {
    pub fn call(&self) -> &Call {
        &self.call
    }

    pub fn into_call(self) -> Call {
        self.call
    }

    pub fn inode(&self) -> InodeNumber {
        self.inode
    }

    /// Adds the answers to the file's present record. `None` if they are out of date, and the call must begin again.
    pub fn apply_to(&self, mut inode: Inode) -> Option<Inode> {
        // A writer that has failed since has left a file whose size only its data servers know.
        let has_failed =
            writers::has_lost(&inode) && self.answers.keys().any(|writer| !writers::has(&inode, *writer));
        if has_failed || inode.lease_generation != self.lease_generation {
            return None;
        }
        for (writer, written) in &self.answers {
            // A writer that has finished since is in the record already.
            if let Some(written) = written
                && writers::has(&inode, *writer)
            {
                inode.absorb(written);
            }
        }
        Some(inode)
    }
}

/// The queries in progress, by their ids. Invariant: each lacks some answer.
#[derive(Default)]
pub struct WriterQueries(BTreeMap<u64, WriterQuery>);

impl WriterQueries {
    pub fn begin(
        &mut self,
        id: u64,
        call: Call,
        inode: InodeNumber,
        lease_generation: u64,
        answers: Answers,
    ) {
        debug_assert!(answers.values().any(Option::is_none), "nothing would end this query");
        self.0.insert(id, WriterQuery { call, inode, lease_generation, answers });
    }

    /// Records a writer's answer. Returns the query if that was the last one missing.
    pub fn take_answer(&mut self, writer: SessionNumber, answer: QueryAnswer) -> Option<WriterQuery> {
        let query = self.0.get_mut(&answer.id)?;
        if let Some(written) = query.answers.get_mut(&writer) {
            *written = Some(answer.written.unwrap_or_default());
        }
        if query.answers.values().any(Option::is_none) { None } else { self.0.remove(&answer.id) }
    }

    /// The queries that a writer has yet to answer.
    pub fn unanswered_by(&self, writer: SessionNumber) -> Vec<Query> {
        let unanswered = self.0.iter().filter(|(_, query)| query.answers.get(&writer) == Some(&None));
        unanswered.map(|(id, query)| Query { id: *id, inode: query.inode.0 }).collect()
    }

    /// Ends the queries to a writer whose session has ended. Returns their calls.
    pub fn abandon(&mut self, writer: SessionNumber) -> impl Iterator<Item = Call> {
        self.0
            .extract_if(.., move |_, query| query.answers.contains_key(&writer))
            .map(|(_, query)| query.call)
    }
}

#[cfg(test)]
mod tests {
    use cpfs_layout::VolumeNumber;
    use cpfs_proto::Request;

    use super::*;

    #[test]
    fn an_answer_counts_only_while_its_writer_has_the_lease_that_it_was_asked_about() {
        let writer = SessionNumber(2);
        let file = |writers: &[u64], lease_generation| Inode {
            writers: writers.to_vec(),
            lease_generation,
            size: 10,
            ..Inode::default()
        };
        let cases = [
            ("it is still writing", file(&[2], 1), Some(500)),
            ("another writer has been lost", file(&[2, 0], 1), Some(500)),
            ("it has finished", file(&[], 1), Some(10)),
            ("it has been lost", file(&[0], 1), None),
            ("it has a new lease", file(&[2], 2), None),
        ];
        for (case, present, expected_size) in cases {
            let mut queries = WriterQueries::default();
            let call = Call::new(SessionNumber(3), VolumeNumber(2), Request::default());
            queries.begin(1, call, InodeNumber(9), 1, [(writer, None)].into());
            let written = Some(Written { end: 500, ..Written::default() });
            let query = queries.take_answer(writer, QueryAnswer { id: 1, written }).unwrap();
            assert_eq!(query.apply_to(present).map(|inode| inode.size), expected_size, "{case}");
        }
    }
}
