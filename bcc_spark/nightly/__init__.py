"""What the Airflow DAG submits: a job for each date, and the check of its result."""
