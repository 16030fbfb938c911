//! SQLite with a rollback journal, which rests on byte-range locks and on fresh reads under them.

use std::fs;
use std::path::Path;

use super::form::short_or_long;
use super::parity::stop_and_assert_parity;
use super::tool::{on_both, tool};
use crate::harness::{Cluster, succeed};

const SCHEMA: &str = "
    CREATE TABLE counter(turns);
    INSERT INTO counter VALUES (0);
    CREATE TABLE turns(turn INTEGER PRIMARY KEY, writer, payload, digest);
    CREATE INDEX by_digest ON turns(digest);";

/// A stale read of the counter repeats a primary key, and a lost write leaves a gap.
fn transaction(writer: usize) -> String {
    format!(
        "BEGIN IMMEDIATE;
         UPDATE counter SET turns = turns + 1;
         INSERT INTO turns SELECT turns, {writer}, randomblob(turns * 7919 % 20000), NULL FROM counter;
         UPDATE turns SET digest = sha3(payload) WHERE digest IS NULL;
         COMMIT;\n"
    )
}

#[track_caller]
fn sqlite(mount: &Path, statements: &str) -> String {
    let options = ["-bail", "-init", "/dev/null", "-cmd", ".timeout 300000"];
    succeed(tool("sqlite3").args(options).arg(mount.join("database")).arg(statements))
}

#[test]
fn two_writers_at_once_lose_nothing_and_the_database_survives_a_vacuum() {
    // SQLite's lock is unfair, so it takes rounds to be sure that it changes hands.
    let (rounds, transactions) = short_or_long((5, 10), (60, 50));
    let mut cluster = Cluster::start(&[]);
    let other = cluster.mount(&[]);
    let mounts = [&cluster.root, &*other];
    assert_eq!(sqlite(mounts[0], &format!("PRAGMA journal_mode = DELETE; {SCHEMA}")), "delete\n");

    let script = |writer| cluster.scratch.join(format!("writer-{writer}.sql"));
    for writer in 0..2 {
        fs::write(script(writer), transaction(writer).repeat(transactions)).unwrap();
    }
    for _ in 0..rounds {
        on_both(mounts, |writer, mount| {
            sqlite(mount, &format!(".read '{}'", script(writer).display()));
        });
    }

    let each = rounds * transactions;
    let all = 2 * rounds * transactions;
    let census = "PRAGMA integrity_check;
                  SELECT count(*), max(turn), sum(writer) FROM turns WHERE digest = sha3(payload);";
    for mount in mounts {
        assert_eq!(sqlite(mount, census), format!("ok\n{all}|{all}|{each}\n"));
    }

    let size = || fs::metadata(mounts[1].join("database")).unwrap().len();
    let before = size();
    sqlite(mounts[0], "UPDATE turns SET payload = x'00', digest = sha3(x'00') WHERE turn % 2; VACUUM;");
    assert_eq!(sqlite(mounts[1], census), format!("ok\n{all}|{all}|{each}\n"));
    assert!(size() < before, "the other mount does not see that VACUUM shrank the file");

    other.stop();
    stop_and_assert_parity(&mut cluster);
}
