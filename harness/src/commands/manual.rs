//! `mamtest completions` and `mamtest manual`. Both generate their output from the definition of the
//! command line.

use std::io::Write;

use anyhow::Result;
use clap::{Args, Command};
use clap_complete::Shell;
use clap_mangen::Man;

use super::output::{Conclusion, print};

/// The date that the manual page shows.
const DATE: &str = "2026-12-25";

#[derive(Args, Debug)]
pub struct CompletionsArgs {
    /// The shell to print the completion script for
    shell: Shell,
}

impl CompletionsArgs {
    pub fn execute(self, mut cli: Command) -> Result<Conclusion> {
        // Generate the script into memory, because `clap_complete` panics if a write fails.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut cli, "mamtest", &mut script);
        print(&script)?;
        Ok(Conclusion::Success)
    }
}

/// Prints a single manual page that has a section for each command.
pub fn print_manual(cli: Command) -> Result<Conclusion> {
    let mut cli = cli.disable_help_subcommand(true);
    cli.build();
    let mut page = Vec::new();
    let top = Man::new(cli.clone()).date(DATE);
    top.render_title(&mut page)?;
    top.render_name_section(&mut page)?;
    top.render_synopsis_section(&mut page)?;
    for command in cli.get_subcommands() {
        let mut section = Vec::new();
        let man = Man::new(command.clone());
        man.render_synopsis_section(&mut section)?;
        man.render_description_section(&mut section)?;
        man.render_options_section(&mut section)?;
        writeln!(page, ".SH {}", command.get_name().to_uppercase())?;
        page.extend(String::from_utf8(section)?.replace(".SH ", ".SS ").bytes());
    }
    writeln!(page, ".SH NOTES\n.nf\n{}.fi", include_str!("examples.txt").replace('-', r"\-"))?;
    print(&page)?;
    Ok(Conclusion::Success)
}
