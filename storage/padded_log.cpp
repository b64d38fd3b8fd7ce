#include "storage/padded_log.hpp"

#include <rocksdb/file_system.h>

#include <algorithm>
#include <mutex>

namespace troth::storage {
namespace {

using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

constexpr std::uint64_t most_zeros_ahead = 256 << 10U;

std::uint64_t rounded_up(std::uint64_t size) { return (size + log_padding - 1) / log_padding * log_padding; }

class PaddedLog;

struct Logs {
  std::mutex mutex;  // For `newest`, and the sizes of all.
  PaddedLog* newest = nullptr;
};

class PaddedLog final : public rocksdb::FSWritableFileOwnerWrapper {
 public:
  /// Needs the mutex.
  PaddedLog(std::unique_ptr<rocksdb::FSWritableFile> file, std::shared_ptr<Logs> logs)
      : FSWritableFileOwnerWrapper(std::move(file)), logs_(std::move(logs)) {
    logs_->newest = this;
  }
  ~PaddedLog() override {
    const std::lock_guard lock{logs_->mutex};
    if (logs_->newest == this) logs_->newest = nullptr;
  }

  /// Needs the mutex.
  IOStatus drop_zeros_ahead(const IOOptions& options, IODebugContext* debug) {
    if (padded_size_ <= rounded_up(size_)) return IOStatus::OK();
    IOStatus status = target()->Truncate(rounded_up(size_), options, debug);
    if (status.ok()) status = target()->Sync(options, debug);
    if (status.ok()) padded_size_ = rounded_up(size_);
    return status;
  }

  IOStatus Append(const rocksdb::Slice& data, const IOOptions& options, IODebugContext* debug) override {
    const std::lock_guard lock{logs_->mutex};
    const std::uint64_t start = size_;
    size_ += data.size();
    if (size_ <= padded_size_) return target()->PositionedAppend(data, start, options, debug);
    // Zeros ahead of long writes would double what the disk must take.
    const bool looks_ahead = logs_->newest == this && data.size() < log_padding;
    padded_size_ = rounded_up(size_ + (looks_ahead ? std::min(start, most_zeros_ahead) : 0));
    std::string padded = data.ToString();
    padded.resize(padded_size_ - start);
    return target()->PositionedAppend(padded, start, options, debug);
  }

  IOStatus Append(const rocksdb::Slice& data, const IOOptions& options,
                  const rocksdb::DataVerificationInfo& /*checksum*/, IODebugContext* debug) override {
    return Append(data, options, debug);
  }

  std::uint64_t GetFileSize(const IOOptions& /*options*/, IODebugContext* /*debug*/) override {
    return size_;
  }

  /// Later versions of RocksDB take back a write that failed.
  IOStatus Truncate(std::uint64_t size, const IOOptions& options, IODebugContext* debug) override {
    const std::lock_guard lock{logs_->mutex};
    IOStatus status = target()->Truncate(size, options, debug);
    if (status.ok()) size_ = padded_size_ = size;
    return status;
  }

  IOStatus Close(const IOOptions& options, IODebugContext* debug) override {
    // If this fails, the padding stays, as it does after a crash.
    Truncate(size_, options, debug).PermitUncheckedError();
    std::unique_lock lock{logs_->mutex};
    if (logs_->newest == this) logs_->newest = nullptr;
    lock.unlock();
    return target()->Close(options, debug);
  }

 private:
  std::shared_ptr<Logs> logs_;
  std::uint64_t size_ = 0;
  std::uint64_t padded_size_ = 0;
};

class PaddingFileSystem final : public rocksdb::FileSystemWrapper {
 public:
  using FileSystemWrapper::FileSystemWrapper;

  [[nodiscard]] const char* Name() const override { return "TrothPaddedLogs"; }

  IOStatus NewWritableFile(const std::string& name, const rocksdb::FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* file, IODebugContext* debug) override {
    if (!name.ends_with(".log")) return target()->NewWritableFile(name, options, file, debug);
    std::unique_ptr<rocksdb::FSWritableFile> plain;
    const std::lock_guard lock{logs_->mutex};
    IOStatus status = logs_->newest != nullptr ? logs_->newest->drop_zeros_ahead(options.io_options, debug)
                                               : IOStatus::OK();
    if (status.ok()) status = target()->NewWritableFile(name, options, &plain, debug);
    if (status.ok()) *file = std::make_unique<PaddedLog>(std::move(plain), logs_);
    return status;
  }

 private:
  std::shared_ptr<Logs> logs_ = std::make_shared<Logs>();
};

}  // namespace

std::shared_ptr<rocksdb::FileSystem> with_padded_logs(const std::shared_ptr<rocksdb::FileSystem>& files) {
  return std::make_shared<PaddingFileSystem>(files);
}

}  // namespace troth::storage
