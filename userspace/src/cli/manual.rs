//! Shell completions and man pages, made from the command line's own definition.

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use super::Command;

pub fn completions(shell: Shell) -> String {
    // The generator would offer what is hidden too.
    let all = Command::command();
    let mut script = Vec::new();
    let shown = all.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let mut command = clap::Command::new("nearwire").version(env!("CARGO_PKG_VERSION")).subcommands(shown);
    clap_complete::generate(shell, &mut command, "nearwire", &mut script);
    String::from_utf8_lossy(&script).into_owned()
}

pub fn write_pages(folder: &Path) -> Result<ExitCode> {
    let mut command = Command::command().disable_help_subcommand(true);
    command.build();
    write_page(&command, folder).with_context(|| format!("cannot write to {}", folder.display()))?;
    Ok(ExitCode::SUCCESS)
}

/// With those of its subcommands.
fn write_page(command: &clap::Command, folder: &Path) -> std::io::Result<()> {
    let source = concat!("Nearwire ", env!("CARGO_PKG_VERSION"));
    let page = Man::new(command.clone()).source(source).manual("Nearwire manual");
    let mut text = Vec::new();
    page.render(&mut text)?;
    text.extend(b".SH SEE ALSO\n.BR nearwire (1),\n.BR nearwire.toml (5)\n");
    fs::write(folder.join(page.get_filename()), text)?;
    command.get_subcommands().filter(|inner| !inner.is_hide_set()).try_for_each(|inner| write_page(inner, folder))
}
