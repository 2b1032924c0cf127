//! `nearwire top`: follows the daemon's snapshots and the keyboard.

mod screen;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use super::{print, unanswered};
use crate::daemon::control::{self, Answer, Call};
use crate::daemon::top::Snapshot;
use screen::Screen;

const LOOK_EVERY: Duration = Duration::from_millis(100);
const RETRY_AFTER: Duration = Duration::from_secs(1);
const SILENT_AFTER: Duration = Duration::from_secs(5);

type News = Result<Arc<Snapshot>>;

pub fn top(file: Option<&Path>) -> Result<ExitCode> {
    let folder = super::daemon_folder(file)?;
    // The terminal must be put back however this ends. Threads inherit the mask.
    let ending: SigSet = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM].into_iter().collect();
    ending.thread_block()?;
    let news = follow(folder);
    let mut screen = Screen::new(news.recv_timeout(SILENT_AFTER).ok().context("the daemon does not answer")??);
    if !io::stdout().is_terminal() {
        return print(&screen.as_text());
    }
    let signals = SignalFd::with_flags(&ending, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    let shown = show(&mut ratatui::try_init()?, &mut screen, &news, &signals);
    let _ = ratatui::try_restore();
    shown.map(|()| ExitCode::SUCCESS)
}

/// It calls again when the daemon has gone, so that a restart is ridden out.
fn follow(folder: PathBuf) -> Receiver<News> {
    let (tell, news) = sync_channel(1);
    std::thread::spawn(move || {
        let listen = || -> Result<std::convert::Infallible> {
            for answer in control::converse(&folder, &Call::Top, &[]).map_err(|error| unanswered(&folder, &error))? {
                match answer {
                    Ok(Answer::Top(snapshot)) => drop(tell.send(Ok(snapshot.into()))),
                    Ok(Answer::Failed(why)) => bail!("{why}"),
                    _ => break,
                }
            }
            bail!("the daemon has hung up")
        };
        while tell.send(listen().map(|never| match never {})).is_ok() {
            std::thread::sleep(RETRY_AFTER);
        }
    });
    news
}

fn show(terminal: &mut DefaultTerminal, screen: &mut Screen, news: &Receiver<News>, signals: &SignalFd) -> Result<()> {
    let mut has_changed = true;
    while signals.read_signal()?.is_none() {
        for news in news.try_iter() {
            screen.take(news.map_err(|error| error.to_string()));
            has_changed = true;
        }
        if std::mem::take(&mut has_changed) {
            terminal.draw(|frame| screen.draw(frame.area(), frame.buffer_mut()))?;
        }
        if !event::poll(LOOK_EVERY)? {
            continue;
        }
        has_changed = true;
        let Event::Key(key) = event::read()? else { continue };
        match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
            KeyCode::Char('q') => break,
            KeyCode::Char(' ') => screen.toggle_pause(),
            KeyCode::Esc => screen.resume(),
            KeyCode::Char('m') => screen.toggle_misses(),
            KeyCode::Down | KeyCode::Char('j') => screen.select(1),
            KeyCode::Up | KeyCode::Char('k') => screen.select(-1),
            KeyCode::PageDown => screen.select(10),
            KeyCode::PageUp => screen.select(-10),
            _ => {}
        }
    }
    Ok(())
}
