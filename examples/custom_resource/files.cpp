// A branch is prepared when its files are in FOLDER/.prepared/XID. One process at a time may use a folder.

#include "files.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <fstream>
#include <map>

namespace fs = std::filesystem;
using troth::Ending;
using troth::Task;

namespace {

void sync_to_disk(const fs::path& path) {
  const int descriptor = ::open(path.c_str(), O_RDONLY | O_CLOEXEC);
  const bool is_synced = descriptor >= 0 && ::fsync(descriptor) == 0;
  ::close(descriptor);
  if (!is_synced) throw troth::ResourceError{"cannot sync " + troth::quote(path.native())};
}

void write_to_disk(const fs::path& path, const std::string& content) {
  if (!(std::ofstream{path, std::ios::binary} << content << std::flush))
    throw troth::ResourceError{"cannot write " + troth::quote(path.native())};
  sync_to_disk(path);
}

fs::path place_of(const fs::path& folder, const troth::Xid& xid) {
  return folder / ".prepared" / to_string(xid);
}

// [branch]
class FilesBranch final : public troth::Branch {
 public:
  FilesBranch(Files& resource, troth::BranchContext context, fs::path folder)
      : Branch(resource, std::move(context)), folder_(std::move(folder)) {}

  std::map<std::string, std::string> files;

  Task<troth::Work> end_work() override { co_return troth::Work{.wrote = !files.empty(), .server = folder_}; }

  Task<std::string> prepare() override {
    return troth::offload([this] {
      const fs::path place = place_of(folder_, context().xid);
      fs::create_directory(place);
      for (const auto& [name, content] : files) write_to_disk(place / name, content);
      // Crash here: half of a branch is listed. It has no decision, so recovery removes it.
      sync_to_disk(place);
      sync_to_disk(place.parent_path());
      return std::string{};
    });
  }

  Task<> rollback() override { co_await resource().rollback(context().xid); }

 private:
  fs::path folder_;
};
// [end]

}  // namespace

void Files::Session::write(const std::string& name, const std::string& content) const {
  enlistment_.call<FilesBranch>([&](FilesBranch& branch) {
    if (name.empty() || name.starts_with('.') || name.find_first_of({'/', '\0'}) != std::string::npos)
      throw troth::IllegalState{troth::quote(name) + " is no plain file name"};
    if (branch.context().autocommit || branch.context().read_only)
      throw troth::IllegalState{"files can be written only in a transaction that is not read-only"};
    branch.files[name] = content;
  });
}

Files::Files(troth::ResourceContext context, const fs::path& folder) : Resource(std::move(context)) {
  fs::create_directories(folder / ".prepared");
  folder_ = fs::canonical(folder);
  sync_to_disk(folder_);
  sync_to_disk(folder_.parent_path());
}

std::unique_ptr<troth::Branch> Files::begin(troth::BranchContext context) {
  return std::make_unique<FilesBranch>(*this, std::move(context), folder_);
}

Task<troth::Scan> Files::scan(const troth::ScanRequest& /*request*/) {
  return troth::offload([this] {
    troth::Scan scan{.server = folder_};
    for (const auto& entry : fs::directory_iterator{folder_ / ".prepared"})
      scan.prepared.push_back({entry.path().filename()});
    return scan;
  });
}

// [commit]
Task<Ending> Files::commit(const troth::Xid& xid) {
  return troth::offload([this, &xid] {
    const std::lock_guard lock{finishing_};
    const fs::path place = place_of(folder_, xid);
    if (!fs::exists(place)) return Ending::unknown;
    // Crash here: some files have moved. The branch is still listed, so recovery moves the rest.
    for (const auto& file : fs::directory_iterator{place}) fs::rename(file, folder_ / file.path().filename());
    sync_to_disk(folder_);
    fs::remove(place);
    sync_to_disk(place.parent_path());
    return Ending::committed;
  });
}
// [end]

Task<Ending> Files::rollback(const troth::Xid& xid) {
  return troth::offload([this, &xid] {
    const std::lock_guard lock{finishing_};
    if (fs::remove_all(place_of(folder_, xid)) == 0) return Ending::unknown;
    sync_to_disk(folder_ / ".prepared");
    return Ending::rolled_back;
  });
}
