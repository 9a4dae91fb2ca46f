//! Running `kairos` in a home of its own.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use kairos_client::Client;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

pub const KAIROS: &str = env!("CARGO_BIN_EXE_kairos");

/// Long enough for a machine that is badly overloaded.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Says that a check was left out. The test harness would hide `eprintln!`.
pub fn skip(why: &str) {
    let _ = writeln!(std::io::stderr(), "SKIPPED: {why}");
}

pub fn signal(pid: u32, signal: Signal) {
    kill(Pid::from_raw(pid as i32), signal).unwrap();
}

/// Whether a process exists, and is no zombie.
pub fn is_running(pid: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// How many files and sockets a process has open.
pub fn descriptors(pid: u32) -> usize {
    std::fs::read_dir(format!("/proc/{pid}/fd"))
        .unwrap()
        .count()
}

/// A user's home and working folder, where a bare `kairos up` keeps its cluster.
pub struct Home(TempDir);

/// How a command ended.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: Vec<u8>,
    pub log: String,
}

/// A command that goes on until it is dropped.
pub struct Running {
    pub child: Child,
    out: BufReader<ChildStdout>,
}

impl Home {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    /// `line` holds arguments without spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(KAIROS);
        command.args(line.split_whitespace());
        command.current_dir(self.0.path());
        command.env("XDG_STATE_HOME", self.0.path());
        command.env_remove("KAIROS_CLUSTER");
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        command
    }

    pub fn run(&self, line: &str) -> Ran {
        self.feed(line, b"")
    }

    pub fn feed(&self, line: &str, input: &[u8]) -> Ran {
        let mut child = self.command(line).stderr(Stdio::piped()).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        });
        Ran {
            code: output.status.code().unwrap(),
            out: output.stdout,
            log: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    /// Runs a command with `--json`, which must succeed.
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json")).ok()).unwrap()
    }

    pub fn spawn(&self, line: &str) -> Running {
        Running::start(self.command(line).env("KAIROS_LOG", "error"))
    }

    /// Runs `kairos up` until it is ready.
    pub fn up(&self, flags: &str) -> Running {
        self.spawn(&format!("up {flags}")).ready()
    }

    /// Runs `kairos up` until it is ready, with the arguments of `ulimit` applied.
    pub fn up_limited(&self, ulimit: &str, flags: &str) -> Running {
        let script = format!("ulimit {ulimit}; exec \"$0\" up --log error {flags}");
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &script, KAIROS])
            .env("XDG_STATE_HOME", self.0.path());
        Running::start(&mut shell).ready()
    }

    /// Starts a command whose standard error goes to the file that [`Home::log`] reads.
    pub fn spawn_logged(&self, line: &str) -> Running {
        let log = std::fs::File::create(self.path("log")).unwrap();
        Running::start(self.command(line).stderr(log))
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap()
    }

    /// A patient client of the default cluster.
    pub fn client(&self) -> Client {
        let builder = Client::builder().timeout(PATIENCE);
        builder.connect(self.path("kairos")).unwrap()
    }

    /// The process of each node of the default cluster.
    pub fn pids(&self) -> Vec<u32> {
        let status = self.json("status");
        let nodes = status["nodes"].as_array().unwrap().iter();
        nodes
            .filter_map(|node| Some(node["pid"].as_u64()? as u32))
            .collect()
    }
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}", self.log);
        String::from_utf8(self.out).unwrap()
    }

    /// Asserts an error that mentions `cause`.
    #[track_caller]
    pub fn fails_with(self, cause: &str) {
        assert!(self.code == 2 && self.log.contains(cause), "{self:?}");
    }
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let out = BufReader::new(child.stdout.take().unwrap());
        Self { child, out }
    }

    /// Waits for `kairos up` to be ready.
    #[track_caller]
    pub fn ready(mut self) -> Self {
        let line = self.read_line();
        assert!(line.starts_with("ready"), "{line:?}");
        self
    }

    pub fn read_line(&mut self) -> String {
        let mut line = String::new();
        self.out.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    /// Sends a line, and reads one.
    pub fn ask(&mut self, line: &str) -> String {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
        self.read_line()
    }

    /// Sends a signal, and returns the exit code.
    pub fn end(&mut self, how: Signal) -> Option<i32> {
        signal(self.child.id(), how);
        self.child.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            self.end(Signal::SIGTERM);
        }
    }
}
