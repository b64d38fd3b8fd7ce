#include "storage/padded_log.hpp"

#include <rocksdb/file_system.h>

namespace troth::storage {
namespace {

using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

class PaddedLog final : public rocksdb::FSWritableFileOwnerWrapper {
 public:
  using FSWritableFileOwnerWrapper::FSWritableFileOwnerWrapper;

  IOStatus Append(const rocksdb::Slice& data, const IOOptions& options, IODebugContext* debug) override {
    const std::uint64_t start = size_;
    size_ += data.size();
    if (size_ <= padded_size_) return target()->PositionedAppend(data, start, options, debug);
    padded_size_ = (size_ + log_padding - 1) / log_padding * log_padding;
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
    IOStatus status = target()->Truncate(size, options, debug);
    if (status.ok()) size_ = padded_size_ = size;
    return status;
  }

  IOStatus Close(const IOOptions& options, IODebugContext* debug) override {
    // If this fails, the padding stays, as it does after a crash.
    target()->Truncate(size_, options, debug).PermitUncheckedError();
    return target()->Close(options, debug);
  }

 private:
  std::uint64_t size_ = 0;
  std::uint64_t padded_size_ = 0;
};

class PaddingFileSystem final : public rocksdb::FileSystemWrapper {
 public:
  using FileSystemWrapper::FileSystemWrapper;

  [[nodiscard]] const char* Name() const override { return "TrothPaddedLogs"; }

  IOStatus NewWritableFile(const std::string& name, const rocksdb::FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* file, IODebugContext* debug) override {
    IOStatus status = target()->NewWritableFile(name, options, file, debug);
    if (status.ok() && name.ends_with(".log")) *file = std::make_unique<PaddedLog>(std::move(*file));
    return status;
  }
};

}  // namespace

std::shared_ptr<rocksdb::FileSystem> with_padded_logs(const std::shared_ptr<rocksdb::FileSystem>& files) {
  return std::make_shared<PaddingFileSystem>(files);
}

}  // namespace troth::storage
