# An image for Spark on Kubernetes. It is untested. From the root of a clone:
#
#     docker build -f conf/Dockerfile -t IMAGE .
#
# The base brings Java, Python and the entry point that Spark expects. Match your spark-submit.
ARG SPARK_IMAGE=spark:4.0.1-python3
FROM ${SPARK_IMAGE}

USER root
WORKDIR /opt/bcc-spark
COPY pyproject.toml README.md LICENSE ./
COPY bcc_spark bcc_spark
COPY jobs jobs
COPY scripts scripts

# Spark puts its own PySpark on the path, so a second copy would only take room. Kernels are
# compiled here, for any processor of this architecture, and not again in each pod.
ENV BCC_SPARK_KERNELS=/opt/bcc-spark/kernels NUMBA_CPU_NAME=generic
RUN python3 -m pip install --no-cache-dir . \
    && python3 -m pip uninstall --yes pyspark py4j \
    && mkdir kernels \
    && python3 -m scripts.warm_up \
    && chmod -R a+rX /opt/bcc-spark

WORKDIR /opt/spark/work-dir
USER spark
