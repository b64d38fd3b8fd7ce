#include "tests/support/process.hpp"

#include <fcntl.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <fstream>
#include <sstream>

namespace test {

TemporaryFolder::TemporaryFolder() {
  std::string pattern = fs::temp_directory_path() / "troth-test.XXXXXX";
  if (::mkdtemp(pattern.data()) == nullptr) throw std::runtime_error{"cannot create " + pattern};
  path_ = pattern;
}

TemporaryFolder::~TemporaryFolder() {
  std::error_code ignored;
  fs::remove_all(path_, ignored);
}

std::string read_file(const fs::path& file) {
  std::ostringstream bytes;
  bytes << std::ifstream{file, std::ios::binary}.rdbuf();
  return bytes.str();
}

void write_file(const fs::path& file, const std::string& bytes) {
  std::ofstream{file, std::ios::binary} << bytes;
}

std::vector<std::string> lines_after(const std::string& prefix, const std::string& text) {
  std::vector<std::string> lines;
  std::istringstream stream{text.substr(0, text.rfind('\n') + 1)};
  for (std::string line; std::getline(stream, line);) {
    if (line.starts_with(prefix)) lines.push_back(line.substr(prefix.size()));
  }
  return lines;
}

fs::path program(const std::string& name) { return fs::path{TROTH_BINARY_DIR} / "bin" / name; }
fs::path source(const std::string& name) { return fs::path{TROTH_SOURCE_DIR} / name; }

Process::Process(std::vector<std::string> command) {
  command.insert(command.begin(), "env");
  std::vector<char*> arguments;
  arguments.reserve(command.size() + 1);
  for (std::string& word : command) arguments.push_back(word.data());
  arguments.push_back(nullptr);

  std::array<int, 2> ends{};
  ::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data());
  input_ = ends[1];
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, ends[0], 0);
  posix_spawn_file_actions_addopen(&actions, 1, (folder_ / "out").c_str(), O_WRONLY | O_CREAT, 0600);
  posix_spawn_file_actions_addopen(&actions, 2, (folder_ / "err").c_str(), O_WRONLY | O_CREAT, 0600);
  posix_spawn_file_actions_addclosefrom_np(&actions, 3);
  const int error = ::posix_spawnp(&id_, "env", &actions, nullptr, arguments.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  ::close(ends[0]);
  if (error != 0) throw std::runtime_error{"cannot start " + command[1]};
}

Process::~Process() {
  kill();
  close_input();
}

void Process::signal(int number) const {
  if (status_ < 0) ::kill(id_, number);
}

void Process::write(const std::string& input) const {
  ::send(input_, input.data(), input.size(), MSG_NOSIGNAL);
}

void Process::close_input() {
  if (input_ >= 0) ::close(input_);
  input_ = -1;
}

bool Process::reap(int flags) {
  int status = 0;
  if (status_ < 0 && ::waitpid(id_, &status, flags) == id_) {
    status_ = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
  }
  return status_ >= 0;
}

bool Process::is_running() { return !reap(WNOHANG); }

int Process::wait() {
  reap(0);
  return status_;
}

bool Process::wait_until_stopped() {
  siginfo_t change{};
  ::waitid(P_PID, static_cast<id_t>(id_), &change, WSTOPPED | WEXITED | WNOWAIT);
  return change.si_code == CLD_STOPPED;
}

int Process::kill() {
  signal(SIGKILL);
  return wait();
}

Finished run(std::vector<std::string> command, const std::string& input) {
  Process process{std::move(command)};
  process.write(input);
  process.close_input();
  const int status = process.wait();
  return {status, process.out(), process.err()};
}

}  // namespace test

// ThreadSanitizer cannot see the atomics of libraries that are not built for it, nor Asio's fences.
extern "C" const char* __tsan_default_suppressions() {
  return "race:librocksdb.so\ndeadlock:librocksdb.so\nrace:exception_ptr::_M_release\nrace:shared_target_"
         "executor\n";
}

// libpqxx 6.4 drops a result without freeing it when its connection breaks.
extern "C" const char* __lsan_default_suppressions() { return "leak:libpqxx-6.4.so\n"; }
