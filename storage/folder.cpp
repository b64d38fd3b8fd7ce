#include "storage/folder.hpp"

#include <troth/task.hpp>
#include <troth/text.hpp>

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <fstream>

namespace troth::storage {
namespace {

namespace fs = std::filesystem;

constexpr const char* format_file = "TROTH";
constexpr const char* lock_file = "TROTH.lock";

/// A killed process holds its lock until the kernel has torn it down.
constexpr Duration lock_patience{1500};
/// The troth command lets go by itself, so it is worth a longer wait.
constexpr Duration command_patience{60'000};
constexpr Duration lock_poll{10};

bool sync_folder(const fs::path& path) {
  const Descriptor folder{::open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC)};
  return folder && ::fsync(folder.get()) == 0;
}

bool write_all(const Descriptor& file, const std::string& text) {
  return ::ftruncate(file.get(), 0) == 0 &&
         ::pwrite(file.get(), text.data(), text.size(), 0) == std::ssize(text);
}

std::string title_line(const std::string& kind, int version) {
  return "troth " + kind + " " + std::to_string(version) + "\n";
}

bool is_there(const fs::path& path) { return ::access(path.c_str(), F_OK) == 0; }

/// The root of a fresh volume counts as empty.
bool holds_other_files(const fs::path& path) {
  std::error_code error;
  for (const fs::directory_entry& entry : fs::directory_iterator{path, error}) {
    const std::string name = entry.path().filename();
    if (name != "lost+found" && !name.starts_with('.')) return true;
  }
  return false;
}

}  // namespace

Descriptor::~Descriptor() {
  if (descriptor_ >= 0) ::close(descriptor_);
}

Folder::Folder(const fs::path& path, Format format, Access access)
    : format_(std::move(format)), access_(access) {
  if (path.empty() || path.native().find('\0') != std::string::npos) {
    throw ConfigError{"the path of a " + format_.kind +
                      " is empty or holds a NUL\nhint: name a folder for it"};
  }
  path_ = fs::absolute(path).lexically_normal();
  if (!path_.has_filename()) path_ = path_.parent_path();

  if (!is_there(path_ / format_file)) {
    if (errno != ENOENT) fail("open");
    if (access != Access::create) {
      throw ConfigError{"there is no " + title() + "\nhint: check the path. Only the application creates a " +
                        format_.kind + ", when it first starts"};
    }
    create();
  }
  lock();
  is_new_ = !is_there(path_ / format_file);
  if (!is_new_) check_format();
}

Folder::~Folder() {
  // What root's `troth recover` has written must stay usable by the application.
  struct stat folder {};
  if (access_ != Access::existing || ::geteuid() != 0 || ::stat(path_.c_str(), &folder) != 0 ||
      folder.st_uid == 0)
    return;
  std::error_code error;
  for (const fs::directory_entry& entry : fs::directory_iterator{path_, error}) {
    struct stat file {};
    const bool is_new = ::lstat(entry.path().c_str(), &file) == 0 && S_ISREG(file.st_mode) &&
                        file.st_nlink == 1 && file.st_uid == 0;
    if (is_new) std::ignore = ::lchown(entry.path().c_str(), folder.st_uid, folder.st_gid);
  }
}

bool was_created(const fs::path& path) { return is_there(path / format_file); }
bool can_be_created(const fs::path& path) { return !holds_other_files(path) || is_there(path / lock_file); }

std::string Folder::title() const { return format_.kind + " " + quote(path_.native()); }

void Folder::fail(const char* action) const {
  const std::string reason = std::generic_category().message(errno);
  throw ConfigError{std::string{"cannot "} + action + " " + title() + ": " + reason +
                    "\nhint: it must be a folder on a local disk, which this user may write"};
}

void Folder::create() const {
  if (!can_be_created(path_)) {
    throw ConfigError{"cannot create " + title() +
                      ": the folder holds other files\nhint: give it a folder of its own"};
  }
  fs::path made;
  for (const fs::path& part : path_) {
    made /= part;
    if (is_there(made)) continue;
    if (::mkdir(made.c_str(), made == path_ ? 0700 : 0777) != 0 && errno != EEXIST) fail("create");
    if (!sync_folder(made.parent_path())) fail("create");
  }
}

void Folder::lock() {
  const fs::path file = path_ / lock_file;
  const bool shared = access_ == Access::read_only;
  {
    const ForkPause pause;
    lock_ = Descriptor{::open(file.c_str(), (shared ? O_RDONLY : O_RDWR | O_CREAT) | O_CLOEXEC, 0600)};
    if (!lock_ && shared && errno == ENOENT) return;
    if (!lock_) fail(shared ? "read" : "write");
    uninherited_ = Uninherited{lock_.get()};
  }

  const Deadline latest = after(command_patience);
  for (Deadline deadline = after(lock_patience);
       ::flock(lock_.get(), (shared ? LOCK_SH : LOCK_EX) | LOCK_NB) != 0;) {
    if (errno != EWOULDBLOCK && errno != EINTR) fail("lock");
    long process = 0;
    std::string role;
    std::ifstream{file} >> process >> role;
    const bool only_readers =
        !shared && ::flock(lock_.get(), LOCK_SH | LOCK_NB) == 0 && ::flock(lock_.get(), LOCK_UN) == 0;
    if (only_readers || role == "command") deadline = std::min(after(lock_patience), latest);
    if (Deadline::clock::now() > deadline) {
      if (process == ::getpid() && !only_readers) {
        throw Locked{title() + " is locked by process " + std::to_string(process) +
                     ", which is this one's id\nhint: open it once, and keep that manager. Or stop the other "
                     "container that uses it"};
      }
      throw Locked{title() + " is locked by " +
                   (process > 0 && !only_readers ? "process " + std::to_string(process) : "another process") +
                   "\nhint: stop that process, or give each process a " + format_.kind + " of its own"};
    }
    block_on(sleep_for(lock_poll));
  }
  if (!shared)
    write_all(lock_,
              std::to_string(::getpid()) + (access_ == Access::create ? " application\n" : " command\n"));
}

void Folder::check_format() const {
  std::ifstream file{path_ / format_file};
  if (!file) fail("read");
  std::string product;
  std::string kind;
  int version = 0;
  file >> product >> kind >> version;
  if (product != "troth" || version < 1) {
    throw ConfigError{title() + " is damaged: its file " + format_file + " does not give a format"};
  }
  if (kind != format_.kind) {
    throw ConfigError{"cannot open " + title() + ": it is a " + printable(kind) +
                      "\nhint: give each a folder of its own"};
  }
  if (version > format_.newest) {
    throw ConfigError{title() + " has format version " + std::to_string(version) +
                      ", and this release reads up to " + std::to_string(format_.newest) +
                      "\nhint: use the later release of Troth that wrote it"};
  }
}

void Folder::finish_creating() {
  if (!is_new_) return;
  const fs::path draft = path_ / "TROTH.new";
  const Descriptor file{::open(draft.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0644)};
  const bool written =
      file && write_all(file, title_line(format_.kind, format_.version)) && ::fsync(file.get()) == 0;
  if (!written || ::rename(draft.c_str(), (path_ / format_file).c_str()) != 0 || !sync_folder(path_))
    fail("create");
  is_new_ = false;
}

void Folder::upgrade() const {
  // In place, because the file's inode is the fingerprint. Only one digit changes, so no crash can tear it.
  const Descriptor file{::open((path_ / format_file).c_str(), O_WRONLY | O_CLOEXEC)};
  const std::string text = title_line(format_.kind, format_.newest);
  if (!file || ::pwrite(file.get(), text.data(), text.size(), 0) != std::ssize(text) ||
      ::fsync(file.get()) != 0)
    fail("write");
}

std::string Folder::fingerprint() const {
  // No tool can copy a file's inode number and time of birth. The device number changes at a reboot.
  struct statx status {};
  if (::statx(AT_FDCWD, (path_ / format_file).c_str(), 0, STATX_INO | STATX_BTIME, &status) != 0)
    fail("read");
  std::string fingerprint = std::to_string(status.stx_ino);
  if ((status.stx_mask & STATX_BTIME) != 0) {
    fingerprint +=
        "@" + std::to_string(status.stx_btime.tv_sec) + "." + std::to_string(status.stx_btime.tv_nsec);
  }
  return fingerprint;
}

}  // namespace troth::storage
