//! The `nearwire` command.

fn main() -> std::process::ExitCode {
    nearwire::main()
}
