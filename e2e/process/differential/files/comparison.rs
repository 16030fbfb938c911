//! Makes each call on both sides, and fails the test where they differ.

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::call::{Call, FILES, Outcome, Summary, path_of};
use super::holes::{Touched, find_data};
use super::worker::Worker;
use crate::harness::Scratch;

/// The number of workers on each side.
pub const WORKERS: usize = 3;

const STEPS_SHOWN: usize = 60;

/// The two sides of one program, and what has been done on them.
pub struct Comparison {
    seed: u64,
    pub reference_directory: PathBuf,
    reference: [Worker; WORKERS],
    subject: [Worker; WORKERS],
    touched: [Touched; FILES],
    /// A line for each step and round so far.
    history: Vec<String>,
}

impl Comparison {
    pub fn start(seed: u64, reference: &Path, subject: &Path, scratch: &Scratch) -> Self {
        Self {
            seed,
            reference_directory: reference.to_owned(),
            reference: std::array::from_fn(|_| Worker::start(reference, scratch)),
            subject: std::array::from_fn(|_| Worker::start(subject, scratch)),
            touched: Default::default(),
            history: Vec::new(),
        }
    }

    /// A file's true size. Asking the reference leaves the subject's caches as they are.
    pub fn size(&self, file: usize) -> u64 {
        fs::metadata(path_of(&self.reference_directory, file)).unwrap().len()
    }

    /// Allows these bytes to be reported as data from now on.
    pub fn touch(&mut self, file: usize, bytes: Range<u64>) {
        self.touched[file].add(bytes);
    }

    /// Has one worker of each side make a call on a file. Returns the result that both gave.
    pub fn step(&mut self, worker: usize, file: usize, call: Call) -> Summary {
        self.history.push(format!("worker {worker}, file {file}: {call:?}"));
        self.reference[worker].send(&[call]);
        self.subject[worker].send(&[call]);
        let outcome = self.receive_and_compare(worker, call);

        let result = match &outcome.summary.error {
            Some(error) => format!(" -> {error}"),
            None => format!(" -> {}", outcome.summary.value),
        };
        self.history.last_mut().unwrap().push_str(&result);
        if let Call::FindData { from, .. } = call
            && outcome.summary.error.is_none()
        {
            self.check_holes(file, from, &outcome.data_ranges);
        }
        outcome.summary
    }

    /// Has all the workers make a batch of calls each, at once. No result may depend on their order.
    pub fn round(&mut self, description: String, batches: &[Vec<Call>]) {
        self.history.push(description);
        for side in [&mut self.subject, &mut self.reference] {
            for (worker, batch) in side.iter_mut().zip(batches) {
                worker.send(batch);
            }
        }
        for (worker, batch) in batches.iter().enumerate() {
            for &call in batch {
                let outcome = self.receive_and_compare(worker, call);
                if let Some(error) = outcome.summary.error {
                    self.fail(&format!("a round's {call:?} failed on both sides: {error}"));
                }
            }
        }
    }

    /// Checks the holes and the bytes of the subject's files, as they are seen in this directory.
    pub fn check_files_in(&mut self, directory: &Path) {
        for file in 0..FILES {
            let path = path_of(directory, file);
            self.history.push(format!("check {}", path.display()));
            if let Err(error) = self.check_file(file, &path) {
                self.fail(&error.to_string());
            }
        }
    }

    fn check_file(&self, file: usize, path: &Path) -> std::io::Result<()> {
        let expected = fs::read(path_of(&self.reference_directory, file))?;
        if let Some(difference) = describe_difference(&expected, &fs::read(path)?) {
            self.fail(&difference);
        }
        if !expected.is_empty() {
            self.check_holes(file, 0, &find_data(&File::open(path)?, 0)?);
        }
        Ok(())
    }

    /// Returns the subject's outcome.
    fn receive_and_compare(&mut self, worker: usize, call: Call) -> Outcome {
        match matching_outcome(&mut self.reference[worker], &mut self.subject[worker]) {
            Ok(outcome) => outcome,
            Err(difference) => self.fail(&format!("worker {worker}, {call:?}: {difference}")),
        }
    }

    fn check_holes(&self, file: usize, from: u64, data: &[Range<u64>]) {
        let reference = File::open(path_of(&self.reference_directory, file)).unwrap();
        if let Err(fault) = self.touched[file].check(&reference, from, data) {
            self.fail(&fault);
        }
    }

    fn fail(&self, difference: &str) -> ! {
        let first_shown = self.history.len().saturating_sub(STEPS_SHOWN);
        let mut steps = String::new();
        for (number, step) in self.history.iter().enumerate().skip(first_shown) {
            steps += &format!("{number:5} {step}\n");
        }
        panic!("CPFS_SEED={}: {difference}\nThe last steps were:\n{steps}", self.seed);
    }
}

impl Drop for Comparison {
    /// Dropping a worker waits for it to end. Killing them all first makes those waits overlap.
    fn drop(&mut self) {
        for worker in self.reference.iter_mut().chain(&mut self.subject) {
            worker.kill();
        }
    }
}

fn matching_outcome(reference: &mut Worker, subject: &mut Worker) -> Result<Outcome, String> {
    let expected = reference.receive().map_err(|error| format!("on the reference, {error}"))?;
    let found = subject.receive().map_err(|error| format!("on the subject, {error}"))?;
    if found.summary != expected.summary {
        return Err(format!("expected {:?}, found {:?}", expected.summary, found.summary));
    }
    match describe_difference(&expected.bytes, &found.bytes) {
        Some(difference) => Err(difference),
        None => Ok(found),
    }
}

fn describe_difference(expected: &[u8], found: &[u8]) -> Option<String> {
    if found == expected {
        return None;
    }
    if found.len() != expected.len() {
        return Some(format!("expected {} bytes, found {}", expected.len(), found.len()));
    }
    let wrong: Vec<_> = (0..found.len()).filter(|&index| found[index] != expected[index]).collect();
    let first = wrong[0];
    let last = wrong[wrong.len() - 1];
    Some(format!(
        "{} bytes differ, from index {first} to {last}; the first is {:#04x} and should be {:#04x}",
        wrong.len(),
        found[first],
        expected[first],
    ))
}
