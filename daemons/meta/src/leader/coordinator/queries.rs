//! The true size and mtime of a volatile file, asked of its writers.

use std::collections::BTreeMap;

use cpfs_proto::server_message::Kind as Said;
use cpfs_proto::{Inode, Query, QueryAnswer, Reply, Written};

use super::requests::Next;
use super::{Call, Coordinator};
use crate::replicated::state::LOST_WRITER;

pub(super) struct Question {
    call: Call,
    inode: u64,
    lease_generation: u64,
    answers: BTreeMap<u64, Option<Written>>,
}

impl Coordinator {
    pub(super) fn query(&mut self, number: u64, call: Call) {
        let inode = self.store.rows.read().inode_in(call.volume, number);
        let inode = match inode {
            Ok(inode) => inode,
            Err(fault) => return self.route(call, Err(fault)),
        };
        let others = inode
            .writers
            .iter()
            .filter(|writer| **writer != call.session && self.sessions.contains_key(writer));
        let answers: BTreeMap<_, _> = others.map(|writer| (*writer, None)).collect();
        if answers.is_empty() {
            return self.answer_with(call, inode);
        }
        let id = self.next_id();
        answers.keys().for_each(|writer| self.send(*writer, Said::Query(Query { id, inode: number })));
        self.questions
            .insert(id, Question { call, inode: number, lease_generation: inode.lease_generation, answers });
    }

    pub(super) fn take_answer(&mut self, writer: u64, answer: QueryAnswer) {
        let Some(mut question) = self.questions.remove(&answer.id) else { return };
        question.answers.entry(writer).and_modify(|slot| *slot = Some(answer.written.unwrap_or_default()));
        if question.answers.values().any(Option::is_none) {
            self.questions.insert(answer.id, question);
            return;
        }
        let inode = self.store.rows.read().inode_in(question.call.volume, question.inode);
        // One that has failed since has left a file whose size only its data servers know.
        let has_failed = |inode: &Inode| {
            inode.writers.contains(&LOST_WRITER)
                && question.answers.keys().any(|writer| !inode.writers.contains(writer))
        };
        match inode {
            Ok(mut inode) if inode.lease_generation == question.lease_generation && !has_failed(&inode) => {
                // A writer that has finished since is in the record already.
                question.answers.retain(|writer, _| inode.writers.contains(writer));
                question.answers.values().flatten().for_each(|written| inode.absorb(written));
                self.answer_with(question.call, inode);
            }
            _ => self.dispatch(question.call),
        }
    }

    pub(super) fn repeat_queries(&mut self, writer: u64) {
        let unanswered =
            self.questions.iter().filter(|(_, question)| question.answers.get(&writer) == Some(&None));
        let queries: Vec<_> =
            unanswered.map(|(id, question)| Query { id: *id, inode: question.inode }).collect();
        queries.into_iter().for_each(|query| self.send(writer, Said::Query(query)));
    }

    pub(super) fn abandon_queries(&mut self, writer: u64) {
        let abandoned = self.questions.extract_if(.., |_, question| question.answers.contains_key(&writer));
        self.parked.extend(abandoned.map(|(_, question)| question.call));
    }

    fn answer_with(&mut self, call: Call, inode: Inode) {
        let mut reply = Reply::default();
        self.tell(call.session, inode, &mut reply);
        self.route(call, Ok(Next::Reply(reply)));
    }
}
