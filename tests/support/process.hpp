#pragma once

#include <sys/types.h>

#include <filesystem>
#include <string>
#include <vector>

namespace test {

namespace fs = std::filesystem;

class TemporaryFolder {
 public:
  TemporaryFolder();
  TemporaryFolder(const TemporaryFolder&) = delete;
  ~TemporaryFolder();

  [[nodiscard]] const fs::path& path() const { return path_; }
  fs::path operator/(const fs::path& name) const { return path_ / name; }

 private:
  fs::path path_;
};

std::string read_file(const fs::path& file);
void write_file(const fs::path& file, const std::string& bytes);
/// Whole lines that start with the prefix, without it.
std::vector<std::string> lines_after(const std::string& prefix, const std::string& text);

fs::path program(const std::string& name);
fs::path source(const std::string& name);

/// A child process. Its output goes to files, and it is killed with this object.
class Process {
 public:
  /// Leading arguments of the form NAME=value go into its environment.
  explicit Process(std::vector<std::string> command);
  Process(const Process&) = delete;
  ~Process();

  void signal(int number) const;
  void write(const std::string& input) const;
  void close_input();
  [[nodiscard]] bool is_running();
  /// The exit code, or 128 plus the signal.
  int wait();
  int kill();
  /// Returns false if it ended instead.
  bool wait_until_stopped();

  [[nodiscard]] pid_t id() const { return id_; }
  [[nodiscard]] std::string out() const { return read_file(folder_ / "out"); }
  [[nodiscard]] std::string err() const { return read_file(folder_ / "err"); }

 private:
  bool reap(int flags);

  TemporaryFolder folder_;
  pid_t id_ = 0;
  int input_ = -1;
  int status_ = -1;
};

struct Finished {
  int status;
  std::string out;
  std::string err;
};

Finished run(std::vector<std::string> command, const std::string& input = "");

}  // namespace test
