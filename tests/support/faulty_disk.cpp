#include "tests/support/faulty_disk.hpp"

#include "storage/database.hpp"

#include <rocksdb/env.h>
#include <rocksdb/file_system.h>

#include <fstream>
#include <map>
#include <mutex>

namespace test {

namespace fs = std::filesystem;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

struct FaultyDisk::State {
  struct File {
    std::string durable;  // What a power loss leaves.
    int syncs = 0;
  };

  [[nodiscard]] Fault fault_for(const std::string& name) const {
    return name.find(part_of_path) == std::string::npos ? Fault::none : fault;
  }

  mutable std::mutex mutex;
  Fault fault = Fault::none;
  std::string part_of_path;
  bool has_power = true;
  std::map<std::string, File> files;
  std::unique_ptr<rocksdb::Env> env;
};

namespace {

using State = FaultyDisk::State;
using Fault = FaultyDisk::Fault;

void put_back(const std::string& name, const State::File& file) {
  if (fs::exists(name)) std::ofstream{name, std::ios::binary} << file.durable;
}

class File final : public rocksdb::FSWritableFileOwnerWrapper {
 public:
  File(std::unique_ptr<FSWritableFile> real, std::string name, State& state)
      : FSWritableFileOwnerWrapper(std::move(real)), name_(std::move(name)), state_(state) {}

  IOStatus PositionedAppend(const rocksdb::Slice& data, std::uint64_t offset, const IOOptions& options,
                            IODebugContext* debug) override {
    const std::lock_guard lock{state_.mutex};
    if (state_.fault_for(name_) == Fault::full) {
      // It ends at a sector, as a write that runs out of room does.
      const std::size_t fits = 512 - offset % 512;
      if (fits + 32 < data.ToStringView().find_last_not_of('\0'))
        (void)target()->PositionedAppend({data.data(), fits}, offset, options, debug);
      return IOStatus::NoSpace("No space left on device");
    }
    content_.replace(offset, data.size(), data.ToStringView());
    return target()->PositionedAppend(data, offset, options, debug);
  }
  IOStatus Append(const rocksdb::Slice& data, const IOOptions& options, IODebugContext* debug) override {
    return PositionedAppend(data, content_.size(), options, debug);
  }
  IOStatus Append(const rocksdb::Slice& data, const IOOptions& options, const rocksdb::DataVerificationInfo&,
                  IODebugContext* debug) override {
    return Append(data, options, debug);
  }

  IOStatus Sync(const IOOptions&, IODebugContext*) override {
    const std::lock_guard lock{state_.mutex};
    State::File& file = state_.files[name_];
    const Fault fault = state_.fault_for(name_);
    if (fault == Fault::sync_fails_and_drops) put_back(name_, file);
    if (!state_.has_power || fault == Fault::sync_fails || fault == Fault::sync_fails_and_drops) {
      return IOStatus::IOError("Input/output error");
    }
    file.durable = content_;
    ++file.syncs;
    return IOStatus::OK();
  }
  IOStatus Fsync(const IOOptions& options, IODebugContext* debug) override { return Sync(options, debug); }

 private:
  std::string name_;
  State& state_;
  std::string content_;
};

class FileSystem final : public rocksdb::FileSystemWrapper {
 public:
  explicit FileSystem(State& state) : FileSystemWrapper(Default()), state_(state) {}

  [[nodiscard]] const char* Name() const override { return "FaultyDisk"; }

  IOStatus NewWritableFile(const std::string& name, const rocksdb::FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* file, IODebugContext* debug) override {
    const std::lock_guard lock{state_.mutex};
    if (!state_.has_power) return IOStatus::IOError("no power");
    IOStatus status = target()->NewWritableFile(name, options, file, debug);
    state_.files[name] = {};
    if (status.ok()) *file = std::make_unique<File>(std::move(*file), name, state_);
    return status;
  }

  IOStatus RenameFile(const std::string& from, const std::string& to, const IOOptions& options,
                      IODebugContext* debug) override {
    const std::lock_guard lock{state_.mutex};
    if (!state_.has_power) return IOStatus::IOError("no power");
    if (auto file = state_.files.extract(from)) state_.files[to] = file.mapped();
    return target()->RenameFile(from, to, options, debug);
  }

  IOStatus DeleteFile(const std::string& name, const IOOptions& options, IODebugContext* debug) override {
    const std::lock_guard lock{state_.mutex};
    return state_.has_power ? target()->DeleteFile(name, options, debug) : IOStatus::IOError("no power");
  }

 private:
  State& state_;
};

}  // namespace

FaultyDisk::FaultyDisk() : state_(std::make_shared<State>()) {
  state_->env = rocksdb::NewCompositeEnv(std::make_shared<FileSystem>(*state_));
  troth::storage::environment() = state_->env.get();
}

FaultyDisk::~FaultyDisk() { troth::storage::environment() = nullptr; }

void FaultyDisk::set(Fault fault, const std::string& part_of_path) {
  const std::lock_guard lock{state_->mutex};
  state_->fault = fault;
  state_->part_of_path = part_of_path;
}

void FaultyDisk::cut_power() {
  const std::lock_guard lock{state_->mutex};
  state_->has_power = false;
}

void FaultyDisk::restore_power() {
  const std::lock_guard lock{state_->mutex};
  for (const auto& [name, file] : state_->files) put_back(name, file);
  state_->has_power = true;
}

int FaultyDisk::log_syncs(const std::string& part_of_path) const {
  const std::lock_guard lock{state_->mutex};
  int syncs = 0;
  for (const auto& [name, file] : state_->files) {
    if (name.ends_with(".log") && name.find(part_of_path) != std::string::npos) syncs += file.syncs;
  }
  return syncs;
}

fs::path write_ahead_log(const fs::path& folder) {
  fs::path newest;
  for (const auto& entry : fs::directory_iterator{folder}) {
    if (entry.path().extension() == ".log") newest = std::max(newest, entry.path());
  }
  return newest;
}

}  // namespace test
