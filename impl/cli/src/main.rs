//! The `cobbledb` program.

fn main() -> std::process::ExitCode {
    cobbledb_cli::main()
}
