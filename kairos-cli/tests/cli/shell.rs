use crate::harness::*;

#[test]
fn each_command_gets_one_reply_line() {
    let home = Home::new();
    let _up = home.up("--nodes 1");
    let mut shell = home.spawn("shell");
    for (line, reply) in [
        ("get k", "nil"),
        (r#"put "a key" "two\nlines\udcff""#, "ok"),
        ("GET \"a key\"\r", r#""two\nlines\udcff""#),
        ("begin", "ok"),
        ("put k \"\"", "ok"),
        ("get k", "\"\""),
        ("begin", "error: a transaction is open"),
        ("put \"\" v", "error: the key is empty"),
        ("abort", "ok"),
        ("begin stale 1s", "ok"),
        ("get k", "nil"),
        ("commit", "committed"),
        ("commit", "error: no transaction is open"),
        ("put k", "error: wrong arguments"),
        ("scan \x1b", "error: unknown command"),
    ] {
        let answer = shell.ask(line);
        assert!(answer.starts_with(reply), "{line}: {answer}");
    }
}

#[test]
fn the_loser_of_a_lost_update_is_told_of_a_conflict() {
    let home = Home::new();
    let _up = home.up("");
    let mut shells = [home.spawn("shell"), home.spawn("shell")];
    for (shell, put) in shells.iter_mut().zip(["put n 1", "put n 2"]) {
        let replies = ["begin", "get n", put].map(|line| shell.ask(line));
        assert_eq!(replies, ["ok", "nil", "ok"]);
    }
    let outcomes = shells.map(|mut shell| shell.ask("commit"));
    assert_eq!(outcomes, ["committed", "conflict"]);
    assert_eq!(home.run("get n").ok(), "1");
}
