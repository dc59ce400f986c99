# The ACS server, labelled for Siemens Open Recon. docs/deploying.md has the command that builds it.
FROM python:3.11-slim
ARG LABEL_BASE64
LABEL "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"="$LABEL_BASE64"

COPY pyproject.toml constraints.txt README.md LICENSE /source/
COPY common /source/common
COPY bundles /source/bundles
COPY docs /source/docs
RUN pip install --no-cache-dir --constraint /source/constraints.txt --index-url https://download.pytorch.org/whl/cpu torch \
    && pip install --no-cache-dir --constraint /source/constraints.txt /source \
    && rm -r /source

EXPOSE 9002
# Inside a container, loopback would let nobody in.
CMD ["hybrid-recon", "serve", "acs", "--host", "0.0.0.0", "--port", "9002", "--keep_dir", "/tmp/share/unreconstructed"]
